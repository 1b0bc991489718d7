"""Are some designs allowed, what is their criterion, and why can a problem not be solved?"""
