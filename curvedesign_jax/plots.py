"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

`log` chooses a log dose axis, which shows dose 0 to the left of the others. By default it is used
for a study on a log scale, and where the doses span two decades or more.
"""

from ._views.analysis_plots import band, fits, ratios, residuals, simulated_bands
from ._views.design_plots import curves, equivalence_surface, sensitivity, variance
from ._views.search_plots import convergence, heat_map

__all__ = [
    "band",
    "convergence",
    "curves",
    "equivalence_surface",
    "fits",
    "heat_map",
    "ratios",
    "residuals",
    "sensitivity",
    "simulated_bands",
    "variance",
]
