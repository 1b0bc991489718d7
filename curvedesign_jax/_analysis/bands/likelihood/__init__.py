"""The likelihood band, which inverts a likelihood ratio test at every dose."""
