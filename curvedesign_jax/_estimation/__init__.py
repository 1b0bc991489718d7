"""Maximum likelihood fits of curves to data, with their noise and their uncertainty.

These terms are used throughout:

- An *arm* is one group: its model, its noise, its data and the limits of its parameters.
- A *cell* is a distinct dose of a group, with one value of each covariate. The rows of the table
  are pooled into cells before any fit.
- A *set* is one data set. Many are fitted in one call: the curves of a screen, bootstrap samples,
  or copies of the same data with different starting values.
- A *slot* is a position on the first axis of the parameters, `theta`. Each group's *own* parameters
  come first, and a *shared* parameter has the same later slot, and the same value, in every group.
  A group leaves the slots that it does not need at 0.
- The *predictor* is the curve on the scale of the family's link: the mean, the logit or the log
  rate. A *counted* family is one whose responses are numbers of events.
- The *misfit* is the weighted deviance of the curve from the cells' means; for a normal response,
  the lack-of-fit sum of squares. It leaves out the scatter within cells, which no curve changes.
- A *target* is what is reported of a curve: its response at a dose, the log dose for a level or an
  effect, or a function of its parameters. *z* is that dose, level or effect.
- A *plain* call is one outside `jit`, `vmap` and `grad`. It runs in NumPy around compiled kernels.
  Under a transformation the same code is traced, and `xp` is whichever array module applies.

Arrays have the cells or the slots first, then the groups, and last the sets, which a CPU
vectorises. An array with one entry on the last axis serves every set.

To read the code from the top, start at `fitting.fit_with_noise` for one curve, and at `best_fit`
for several groups together.
"""
