"""From observations to the fitted curves of all groups."""
