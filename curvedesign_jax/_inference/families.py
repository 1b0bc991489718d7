"""What binary and count responses need beyond their deviance."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import CurveDesignError
from .._theory.curves import is_certain
from .curve import Curve
from .data_sets import Estimate
from .kernels import CERTAIN
from .regression import Regression

# A logit or log rate that would have a standard error above this is running off to infinity.
_RUNAWAY = 300.0


def proportions(
    family: str,
    response: Float[np.ndarray, "sets rows"],
    total: Float[np.ndarray, " rows"],
    where: Callable[[int], str],
) -> Float[np.ndarray, "sets rows"]:
    """Responses for each trial, once they are known to suit the family. `where` names a row."""
    if family == "normal":
        return response
    if (bad := (total < 1) | (total % 1 != 0)).any():
        raise CurveDesignError(
            f"{where(int(bad.argmax()))} has the total {total[bad][0]:g}. Give a whole number of "
            "trials from 1 up."
        )
    bad = (response < 0) | (response % 1 != 0) | ((family == "binomial") & (response > total))
    if bad.any():
        row = int(bad.any(0).argmax())
        wanted = (
            "a count: a whole number from 0 up"
            if family == "poisson"
            else f"a number of events from 0 to {total[row]:g}. Give 0 or 1, or the events with "
            "their column of trials as total (--total), and not a share"
        )
        raise CurveDesignError(
            f"{where(row)} is {response[bad[:, row], row][0]:g}, which is not {wanted}."
        )
    return response / total


def check_possible(curve: Curve) -> None:
    """Refuse responses that the model calls impossible whatever its parameters."""
    if curve.family == "normal" or curve.builtin:
        return
    mean = np.asarray(curve.model(curve.doses))[:, None]
    impossible = is_certain(curve.family, mean) & (curve.sample.means != (mean > 0))
    if impossible.any():
        cell = impossible.any(1).argmax()
        raise CurveDesignError(
            f"The model of group {curve.name!r} gives a response of exactly {mean[cell, 0] > 0:d} "
            f"at dose {curve.doses[cell]:g}, so it calls the responses observed there impossible. "
            "Leave those rows out, or use a model with a background rate, such as emax or "
            "sigmoid_emax."
        )


def saturated_deviance(curve: Curve) -> Float[np.ndarray, " sets"]:
    """Minus twice the log likelihood of a model that fits every row exactly."""
    from scipy.special import gammaln, xlogy

    assert curve.sample.rows is not None
    _, share, size = curve.sample.rows
    events = share * size
    if curve.family == "poisson":
        return -2 * (xlogy(events, events) - events - gammaln(events + 1)).sum(1)
    ways = gammaln(size + 1) - gammaln(events + 1) - gammaln(size - events + 1)
    return -2 * (ways + xlogy(events, share) + xlogy(size - events, 1 - share)).sum(1)


def is_separated(regression: Regression, fits: Estimate) -> Bool[np.ndarray, "groups sets"]:
    """Whether each curve's likelihood still rises as its logit or log rate goes to infinity.

    Then some cell's fitted response is 0 or 1 to many digits, and the data do not hold it back.
    """
    found = np.zeros(fits.variances.shape, bool)
    if regression.normal.all():
        return found
    (models, responses), errors = regression.expected(fits.theta), None
    for k, (curve, places) in enumerate(zip(regression.curves, regression.places, strict=True)):
        if curve.family != "normal":
            rare = (
                np.minimum(responses[k], 1 - responses[k])
                if curve.family == "binomial"
                else responses[k]
            )
            extreme = (rare * curve.counts[:, None] < 1e-7) & (np.abs(models[k]) != CERTAIN)
            if not extreme.any():
                continue
            errors = np.sqrt((regression.root(fits) ** 2).sum(0)) if errors is None else errors
            size = np.maximum(np.abs(fits.theta[places, k]) / np.abs(models[k]).max(0), 1e-300)
            loose = (errors[places, k] > _RUNAWAY * size) | (errors[places, k] == 0)
            found[k] = extreme.any(0) & loose.any(0)
    return found
