"""The check of a user's gradient at the fits whose standard errors rest on it."""

from typing import Any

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
from .data import Data

# Bands and predictions use the gradient between the doses of the data too.
_DOSES_BETWEEN = 24
# Of many fits, so many are checked, and those with the least and greatest of each parameter.
_SAMPLED_FITS = 8


def _at(model: Model, theta: Float[Any, " parameters"]) -> Model:
    return with_values(model, dict(zip(model.estimated, theta, strict=False)))


def _with_doses_between(doses: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " more"]:
    return np.append(doses, doses_between((doses.min(), doses.max()), _DOSES_BETWEEN))


def _check_at_fit(
    subject: Subject, doses: Float[np.ndarray, " cells"], theta: Float[np.ndarray, " parameters"]
) -> None:
    """Raise an error if a gradient is wrong at one fit to data at these doses."""
    with float64():
        fitted = subject._replace(model=_at(subject.model, theta))
        check_gradient(fitted, _with_doses_between(doses))


def check_target(
    model: Model, target: str | Snapshot, doses: Float[np.ndarray, " cells"], theta: Any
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
    theta: Float[Any, "parameters 1 sets"],
    misfit: Float[Any, " sets"],
) -> Bool[Any, " sets"] | None:
    """Whether a frozen model's gradient is right at each fit; None if there is no doubt.

    A plain call raises an error if it is wrong at the guess, or at every fit. There, a sample of
    the fits is checked, and all of them if one of the sample fails.
    """
    if not Subject(model).needs_check:
        return None
    fits = theta[:, 0].T
    doses = data.cells.doses[:, 0].T
    if transforming():
        model, fits, doses = jax.lax.stop_gradient((model, fits, doses))
        each_fit = jax.vmap(lambda own, t: check_gradient(Subject(_at(model, own)), t))
        return each_fit(fits, jnp.broadcast_to(doses, (len(fits), doses.shape[1])))
    doses = np.broadcast_to(doses, (len(fits), doses.shape[1]))

    def is_right(k: int) -> bool:
        found = mismatch(Subject(_at(model, fits[k])), _with_doses_between(doses[k]))
        return not found.is_wrong.any()

    with float64():
        check_gradient(Subject(model), _with_doses_between(doses[0]))
        if not (fitted := np.flatnonzero(np.isfinite(misfit))).size:
            return None
        spread = np.linspace(0, fitted.size - 1, _SAMPLED_FITS).astype(int)
        sample = fitted[np.unique([*spread, *fits[fitted].argmin(0), *fits[fitted].argmax(0)])]
        if all(map(is_right, sample)):
            return None
        are_right = np.ones(len(fits), bool)
        are_right[fitted] = [is_right(k) for k in fitted.tolist()]
    if not are_right[fitted].any():
        _check_at_fit(Subject(model), doses[fitted[0]], fits[fitted[0]])
    return are_right
