"""What a planned trial would show: `simulate`, `sample_size` and `simulated_design`.

All three rest on `trials`, which draws and fits data sets for the regression that `planned` sets
up. `simulation` turns those into coverage, width and power, and `sample_size` repeats that in a
bisection over n.

`simulated_design` starts from `proposals` and improves them by `local_search`. It compares designs
with `width_estimator`, on the random numbers of `common_numbers`.

A *truth* is the groups from whose parameters the data are drawn: the study's own guess, or one of
its scenarios.
"""
