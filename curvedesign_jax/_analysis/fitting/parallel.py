"""Which parameter shifts a curve along the log dose axis, and which ones give its shape."""

import numpy as np

from ..._curves.model import Model
from ..._curves.roles import DoseLike, Midpoint
from ..._curves.shape import shape_of
from .fitted_groups import FittedGroups


def shift_parameter(model: Model, doses: np.ndarray) -> str | None:
    """The parameter that moves a curve along the log dose axis and does nothing else, if any."""
    if (shape := shape_of(model)) is not None:
        kind = Midpoint if shape.log_base else DoseLike
        named = [name for name in model.estimated if isinstance(shape.role(name), kind)]
        if named and (shape.from_zero or shape.log_base):
            return named[0]
    t = np.geomspace(doses[doses > 0].min(initial=abs(doses).max()), abs(doses).max(), 9)
    means = model(np.outer([1 - 1e-4, 1 + 1e-4], t))
    columns = np.c_[means[1] - means[0], model.gradient(t)]
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    cosines = np.abs(columns[:, 0] @ columns[:, 1:])
    return model.estimated[cosines.argmax()] if cosines.max() > 1 - 1e-9 else None


def common_shift_parameter(fitted: FittedGroups) -> str | None:
    """The `shift_parameter` of the groups' one model; None if they have several."""
    fits = fitted.fits
    first = fits[0].model
    if any(
        fit.model.names != first.names or shape_of(fit.model) != shape_of(first) for fit in fits
    ):
        return None
    return next(filter(None, (shift_parameter(fit.model, fit.doses) for fit in fits[:4])), None)


def shape_parameters(fitted: FittedGroups) -> list[str] | None:
    """Those that parallel curves have in common, as far as every group estimates them.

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
