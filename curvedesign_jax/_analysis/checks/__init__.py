"""Checks of what an analysis assumes. One that fails withholds the verdict of similarity.

A *test* computes a p-value. A *check* turns that into the `Check` that the user reads: whether the
assumption held, and if not, what to do about it. `assumptions.run_checks` runs them all.
"""
