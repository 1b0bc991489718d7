"""Confidence bands and intervals for contrasts of fitted curves, and the tests of similarity."""
