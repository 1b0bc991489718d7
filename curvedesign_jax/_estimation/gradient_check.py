"""Checking the gradient of a user's model at its fits, whose standard errors rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._curves.functions import Snapshot
from .._curves.gradient_check import Subject, check_gradient, doses_between, mismatch
from .._curves.model import Model, with_values
from .._curves.targets import DOSE_TARGETS
from .._runtime.compiled import transforming
from .._runtime.precision import float64
from .._runtime.values import Numbers
from .data import Data

# Bands and predictions use the gradient between the doses of the data too.
_DOSES_BETWEEN = 24
# Of many fits, this many are checked, and also those with the extremes of each parameter.
_SAMPLED_FITS = 8


def _model_at(model: Model, theta: Float[Numbers, " parameters"]) -> Model:
    """The model with fitted values. Coefficients of covariates, which follow them, are ignored."""
    return with_values(model, dict(zip(model.estimated, theta, strict=False)))


def _with_doses_between(doses: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " more"]:
    return np.append(doses, doses_between((doses.min(), doses.max()), _DOSES_BETWEEN))


def _check_at_fit(
    subject: Subject, doses: Float[np.ndarray, " cells"], theta: Float[np.ndarray, " parameters"]
) -> None:
    """Raise an error if a gradient is wrong at one fit to data at these doses."""
    with float64():
        fitted = subject._replace(model=_model_at(subject.model, theta))
        check_gradient(fitted, _with_doses_between(doses))


def check_target(
    model: Model,
    target: str | Snapshot,
    doses: Float[np.ndarray, " cells"],
    theta: Float[np.ndarray, " parameters"],
) -> None:
    """Raise an error if the gradient of a target is wrong at a fit of a frozen model.

    A target dose rests on the model's slope in the dose, and a function on its own derivative.
    """
    if isinstance(target, Snapshot):
        _check_at_fit(Subject(model, target), doses, theta)
    elif target in DOSE_TARGETS:
        _check_at_fit(Subject(model, in_dose=True), doses, theta)


def check_fits(
    model: Model,
    data: Data,
    theta: Float[Numbers, "parameters 1 sets"],
    misfit: Float[Numbers, " sets"],
) -> Bool[Numbers, " sets"] | None:
    """Check a frozen model's gradient at its fits.

    Under a transformation every fit is checked. A plain call checks a sample of the fits, and all
    of them only if one in the sample fails. It raises an error if the gradient is wrong at the
    model's guess, or at every fit.

    Returns:
        Whether the gradient is right at each fit; None if no fit is in doubt.
    """
    if not Subject(model).needs_check:
        return None
    thetas = theta[:, 0].T
    doses = data.cells.doses[:, 0].T
    sets_by_cells = (len(thetas), doses.shape[1])
    if transforming():
        model, thetas, doses = jax.lax.stop_gradient((model, thetas, doses))
        check_each = jax.vmap(lambda fit, at: check_gradient(Subject(_model_at(model, fit)), at))
        return check_each(thetas, jnp.broadcast_to(doses, sets_by_cells))
    doses = np.broadcast_to(doses, sets_by_cells)

    def is_right(k: int) -> bool:
        comparison = mismatch(Subject(_model_at(model, thetas[k])), _with_doses_between(doses[k]))
        return not comparison.is_wrong.any()

    with float64():
        check_gradient(Subject(model), _with_doses_between(doses[0]))
        fitted = np.flatnonzero(np.isfinite(misfit))
        if not fitted.size:
            return None
        evenly_spaced = np.linspace(0, fitted.size - 1, _SAMPLED_FITS).astype(int)
        extremes = [*thetas[fitted].argmin(0), *thetas[fitted].argmax(0)]
        sample = fitted[np.unique([*evenly_spaced, *extremes])]
        if all(map(is_right, sample)):
            return None
        are_right = np.ones(len(thetas), bool)
        are_right[fitted] = [is_right(k) for k in fitted.tolist()]
    if not are_right[fitted].any():
        _check_at_fit(Subject(model), doses[fitted[0]], thetas[fitted[0]])
    return are_right
