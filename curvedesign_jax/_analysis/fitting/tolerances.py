"""Numerical tolerances that the fitting stage and the checks have in common."""

# Added to a divisor, or used as its floor, so that 0 / 0 gives 0. It changes no other quotient.
TINY = 1e-300
