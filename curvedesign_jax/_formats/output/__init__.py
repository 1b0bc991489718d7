"""Printing results, writing files and showing progress."""
