"""Numerical floors that several modules of the fitter share."""

# Keeps a denominator, or the argument of a logarithm, above 0 without changing any other value.
TINY = 1e-300
# Data without noise get this variance. Its reciprocal is a weight that can still be squared.
MIN_VARIANCE = 1e-150
# Keeps the variance finite in a group that has no residual degree of freedom.
MIN_DEGREES_OF_FREEDOM = 0.5
# Shared parameters make degrees of freedom fractional, so a test for 1 must allow for rounding.
ALMOST_ONE = 0.99
