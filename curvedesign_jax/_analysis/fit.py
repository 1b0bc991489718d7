"""`fit`: one curve, in a plain call or under any of JAX's transformations."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._curves.builtin import as_model
from .._curves.families import Family, family_named
from .._curves.model import Model, frozen
from .._curves.roles import Range
from .._estimation.arm import (
    check_doses,
    impossible_response_error,
    not_finite_error,
    too_few_observations,
)
from .._estimation.data import Data, Rows
from .._estimation.given_limits import limits_by_group, with_held_parameters_known
from .._estimation.one_curve import INVALID, FitStatistics, fit_curve
from .._runtime.blocks import arrays
from .._runtime.compiled import transforming
from .._runtime.errors import CurveDesignError, brief
from .._runtime.isolation import in_any_program
from .._runtime.precision import float64, for_the_caller, traced
from .._runtime.values import Numbers, namespace, numbers
from .results.fit import Fit, build_fit


def _checked_responses(
    response: object, doses: Float[Numbers, " rows"]
) -> Float[Numbers, "*sets rows"]:
    """The responses as floats, with one for each dose. NaN marks a missing one."""
    try:
        responses = namespace(response).asarray(response, float)
    except (TypeError, ValueError, OverflowError):
        raise CurveDesignError(f"response must be numbers, not {brief(response)}.") from None
    if not traced(responses) and np.isinf(responses).any():
        raise CurveDesignError(
            f"response must be finite, or NaN if missing, not {brief(response)}."
        )
    if responses.ndim not in (1, 2) or responses.shape[-1] != doses.size or not responses.size:
        raise CurveDesignError(
            f"response has shape {responses.shape} for {doses.size} doses. Give one response for "
            "each dose."
        )
    return responses


def _checked_totals(
    total: object, family: Family, doses: Float[Numbers, " rows"]
) -> Float[Numbers, " rows"]:
    """The trials or the exposure of each row, which is 1 if no `total` was given."""
    totals = numbers("total", 1.0 if total is None else total)
    if total is not None and (not family.is_counted or totals.shape not in ((), doses.shape)):
        raise CurveDesignError(
            "total must be one number for each dose, and is for binary and count responses."
        )
    return namespace(totals).broadcast_to(totals, doses.shape)


def _fit_rows(
    model: Model,
    family: Family,
    doses: Float[Numbers, " cells"],
    cell: Int[Numbers, " rows"],
    responses: Float[Numbers, "rows sets"],
    totals: Float[Numbers, " rows"],
    limits: Mapping[str, Range],
) -> tuple[FitStatistics, Data]:
    """Fit each data set. `cell` is the position of each row's dose among the sorted `doses`.

    Traced numbers cannot raise an error. So an impossible one is replaced by a harmless one, and
    its data set is marked as invalid.
    """
    xp = arrays()
    totals = totals[:, None]
    has_total = (totals > 0) & (totals < np.inf)
    totals = xp.where(has_total, totals, 1.0)
    is_missing = xp.isnan(responses)
    is_possible = (responses >= family.min_response * totals) & (
        responses <= family.max_response * totals
    )
    is_usable = is_possible & xp.isfinite(responses)
    is_valid = ((is_usable | is_missing) & has_total).all(0) & xp.isfinite(doses).all()
    # Where nothing is missing, one column of sizes serves every data set, which saves work.
    sizes = totals if xp is np and is_usable.all() else xp.where(is_usable, totals, 0.0)
    rows = Rows(cell, xp.where(is_usable, responses, 0.0) / totals, sizes, xp.zeros_like(totals))
    finite_doses = xp.where(xp.isfinite(doses), doses, 0.0)
    return fit_curve(model, family, finite_doses, rows, limits, is_valid)


_jitted_fit_rows = jax.jit(_fit_rows, static_argnums=1)


def _check_any_fitted(
    name: str, model: Model, family: Family, statistics: FitStatistics, data: Data
) -> None:
    """If no data set of a plain call could be fitted, raise an error that says why."""
    if (statistics.code != INVALID).any():
        return
    counts = data.cells.counts.max(-1)[:, 0]
    doses = data.cells.doses[counts > 0, 0, 0]
    check_doses(name, model, doses)
    parameters = len(statistics.theta)
    if not family.is_counted and counts.sum() <= parameters:
        raise too_few_observations(name, round(counts.sum()), parameters)
    if family.is_counted and doses[0] == 0 and np.isfinite(model(doses[1:])).all():
        raise impossible_response_error(name, 0.0)
    raise not_finite_error(name, doses)


@in_any_program
def fit(
    model: Model | str,
    dose: ArrayLike,
    response: ArrayLike,
    *,
    limits: Mapping[str, Sequence[ArrayLike] | ArrayLike] | None = None,
    name: str = "data",
    family: str = "normal",
    total: ArrayLike | None = None,
) -> Fit:
    """Fit one curve by maximum likelihood, which for a normal response is least squares.

    It composes with `jax.jit`, `jax.vmap`, `jax.lax.scan` and `jax.grad`. Under those, data that
    cannot be fitted give NaN and the status `"invalid"`, where a plain call raises an error.

    Args:
        model: The name of a built-in model, or a `Model`. Built-in models need no starting values.
            Any other starts from the values of its parameters.
        dose: The dose of each observation.
        response: The response of each observation, or a matrix with a data set in each row. NaN
            marks a missing response.
        limits: The bounds `(lower, upper)` of some parameters, by name, in place of the defaults.
            Equal bounds hold the parameter at that value, and it then counts as known.
        name: The name of the group, for tables and error messages.
        family: `"normal"`, `"binomial"` or `"poisson"`. For the last two the model gives the logit
            or the log rate, except that drc's shapes give the probability or the rate itself.
        total: The number of trials in each row, or the exposure of each count; 1 by default.

    Returns:
        The estimates with their standard errors. For a matrix of responses, each has an entry for
        each data set, and `Fit.status` says which sets could be fitted.

    Raises:
        CurveDesignError: If an argument has the wrong type or shape. In a plain call, also if a
            response is impossible in its family, or if no data set can be fitted: the doses or the
            observations are too few, or the model is not finite at those doses.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100]
        >>> fit = cd.fit("emax", dose, [1, 24, 51, 76, 92, 96])
        >>> round(fit.parameters["ed50"], 2), round(fit.standard_errors["ed50"], 2)
        (3.03, 0.19)

        A matrix of responses is fitted row by row:

        >>> fits = cd.fit("emax", dose, [[1, 24, 51, 76, 92, 96], [0, 10, 22, 51, 74, 92]])
        >>> np.round(fits.parameters["ed50"], 2).tolist()
        [3.03, 10.3]
    """
    with float64():
        doses = numbers("dose", dose, 1)
        responses = _checked_responses(response, doses)
        response_family = family_named(family)
        totals = _checked_totals(total, response_family, doses)
        model = as_model(model, abs(doses).max())
        checked_limits = limits_by_group(limits, {name: model})[name]
        model = with_held_parameters_known(model, checked_limits)
        by_row = responses.reshape(-1, doses.size).T
        if not traced(by_row, totals):
            # This is called for its error, which names the first impossible response.
            response_family.mean_responses(by_row, totals, lambda row: f"Response {row + 1}")
        cell: Int[Numbers, " rows"]
        if traced(doses):
            # The number of distinct doses is not known while tracing, so each row is its own cell.
            order = jnp.argsort(jax.lax.stop_gradient(doses))
            doses = doses[order]
            cell = jnp.argsort(order)
        else:
            check_doses(name, model, doses)
            doses, cell = np.unique(doses, return_inverse=True)
        arguments = (frozen(model), response_family, doses, cell, by_row, totals, checked_limits)
        if transforming():
            statistics, data = _jitted_fit_rows(*arguments)
        else:
            with np.errstate(all="ignore"):
                statistics, data = _fit_rows(*arguments)
            _check_any_fitted(name, model, response_family, statistics, data)
        is_single = responses.ndim == 1
        return for_the_caller(
            build_fit(name, model, response_family, statistics, data, is_single=is_single)
        )
