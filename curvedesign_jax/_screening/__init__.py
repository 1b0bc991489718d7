"""What is the potency of each of many compounds?"""
