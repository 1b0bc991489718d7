"""Which parameter shifts a curve along the log dose axis, and which ones give its shape."""

import numpy as np
from jaxtyping import Float

from ..._curves.model import Model
from ..._curves.roles import DoseLike, Midpoint
from ..._curves.shape import shape_of
from ..._estimation.tolerances import TINY
from .fitted_groups import FittedGroups

# The step of a central difference in log dose. Its relative error is about the square of this.
LOG_DOSE_STEP = 1e-4
# A curve is probed at this many doses, which is more than it has parameters.
_PROBE_COUNT = 9
# Two gradients are proportional if the cosine of their angle is within this of 1.
_COSINE_TOLERANCE = 1e-9
# A flat fit hides the shift, so several groups are tried, but not every one of hundreds.
_MAX_GROUPS_TRIED = 4


def probe_doses(doses: Float[np.ndarray, " doses"]) -> Float[np.ndarray, " probes"]:
    """A geometric series from the lowest positive dose to the largest."""
    top = abs(doses).max()
    return np.geomspace(doses[doses > 0].min(initial=top), top, _PROBE_COUNT)


def _shift_parameter(model: Model, doses: Float[np.ndarray, " doses"]) -> str | None:
    """The parameter that moves a curve along the log dose axis and does nothing else, if any.

    A built-in shape may declare it. Otherwise it is the parameter whose gradient is proportional to
    the curve's derivative in log dose.
    """
    if (shape := shape_of(model)) is not None:
        role = Midpoint if shape.log_base else DoseLike
        declared = [name for name in model.estimated if isinstance(shape.role(name), role)]
        if declared and (shape.from_zero or shape.log_base):
            return declared[0]
    t = probe_doses(doses)
    means = model(np.outer([1 - LOG_DOSE_STEP, 1 + LOG_DOSE_STEP], t))
    columns = np.c_[means[1] - means[0], model.gradient(t)]
    columns = columns / (np.linalg.norm(columns, axis=0) + TINY)
    cosines = np.abs(columns[:, 0] @ columns[:, 1:])
    return model.estimated[cosines.argmax()] if cosines.max() > 1 - _COSINE_TOLERANCE else None


def common_shift_parameter(fitted: FittedGroups) -> str | None:
    """The parameter that shifts every curve in log dose; None if their models differ or lack it."""
    fits = fitted.fits
    first = fits[0].model
    if any(
        fit.model.names != first.names or shape_of(fit.model) != shape_of(first) for fit in fits
    ):
        return None
    for fit in fits[:_MAX_GROUPS_TRIED]:
        if name := _shift_parameter(fit.model, fit.doses):
            return name
    return None


def shape_parameters(fitted: FittedGroups) -> list[str] | None:
    """The parameters that parallel curves have in common, as far as every group estimates them.

    It is None if the models cannot be shifts of one another.
    """
    if (shift := common_shift_parameter(fitted)) is None:
        return None
    models = [fit.model for fit in fitted.fits]
    return [
        name
        for name in models[0].estimated
        if name != shift and all(name in model.estimated for model in models)
    ]
