"""The number of each random stream, for `CompareOptions.random`.

Each use has a stream of its own, so that no result depends on which others were asked for.
"""

# In `simulate`.
BANDS = 0
BOOTSTRAP_TEST = 1
TRIAL_DATA = 2
# In `simulated_design`.
DESIGN_CHANGES = 3
PLAUSIBLE_ESTIMATES = 4
WIDTHS_IN_SEARCH = 5
WIDTHS_OF_FINALISTS = 6
REPORTED_FIGURES = 7
