"""`fit`: one curve, in a plain call or under any of JAX's transformations."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._curves.builtin import as_model
from .._curves.families import Family, family_named
from .._curves.model import Model, frozen
from .._curves.roles import Range
from .._estimation.arm import check_doses, impossible, not_finite, too_few_observations
from .._estimation.data import Data, Rows
from .._estimation.given_limits import limits_by_group, with_held_known
from .._estimation.one_curve import INVALID, FitStatistics, fit_curve
from .._runtime.blocks import arrays
from .._runtime.compiled import transforming
from .._runtime.errors import CurveDesignError, brief
from .._runtime.precision import float64, for_the_caller, traced
from .._runtime.values import namespace, numbers
from .results.fit import Fit, fit_of


def _responses(response: Any, doses: Any) -> Any:
    """The responses, of which any may be NaN."""
    try:
        found = namespace(response).asarray(response, float)
    except (TypeError, ValueError, OverflowError):
        raise CurveDesignError(f"response must be numbers, not {brief(response)}.") from None
    if not traced(found) and np.isinf(found).any():
        raise CurveDesignError(
            f"response must be finite, or NaN if missing, not {brief(response)}."
        )
    if found.ndim not in (1, 2) or found.shape[-1] != doses.size or not found.size:
        raise CurveDesignError(
            f"response has shape {found.shape} for {doses.size} doses. Give one response for each "
            "dose."
        )
    return found


def _totals(total: Any, family: Family, doses: Any) -> Any:
    totals = numbers("total", 1.0 if total is None else total)
    if total is not None and (not family.is_counted or totals.shape not in ((), doses.shape)):
        raise CurveDesignError(
            "total must be one number for each dose, and is for binary and count responses."
        )
    return namespace(totals).broadcast_to(totals, doses.shape)


def _fit_rows(
    model: Model,
    family: Family,
    doses: Any,
    cell: Any,
    responses: Any,
    totals: Any,
    given: Mapping[str, Range],
) -> tuple[FitStatistics, Data]:
    """The fits of responses as (rows, sets). A bad number makes its set invalid."""
    xp = arrays()
    totals = totals[:, None]
    has_total = (totals > 0) & (totals < np.inf)
    totals = xp.where(has_total, totals, 1.0)
    is_missing = xp.isnan(responses)
    is_possible = (responses >= family.least * totals) & (responses <= family.most * totals)
    is_good = is_possible & xp.isfinite(responses)
    valid = ((is_good | is_missing) & has_total).all(0) & xp.isfinite(doses).all()
    size = totals if xp is np and is_good.all() else xp.where(is_good, totals, 0.0)
    rows = Rows(cell, xp.where(is_good, responses, 0.0) / totals, size, xp.zeros_like(totals))
    return fit_curve(model, family, xp.where(xp.isfinite(doses), doses, 0.0), rows, given, valid)


_traced_fit = jax.jit(_fit_rows, static_argnums=1)


def _check_fitted(
    name: str, model: Model, family: Family, figures: FitStatistics, data: Data
) -> None:
    """Raise the reason why a plain call has no fit at all."""
    if (figures.code != INVALID).any():
        return
    counts = data.cells.counts.max(-1)[:, 0]
    doses = data.cells.doses[counts > 0, 0, 0]
    check_doses(name, model, doses)
    if not family.is_counted and counts.sum() <= len(figures.theta):
        raise too_few_observations(name, round(counts.sum()), len(figures.theta))
    if family.is_counted and doses[0] == 0 and np.isfinite(model(doses[1:])).all():
        raise impossible(name, 0.0)
    raise not_finite(name, doses)


def fit(
    model: Model | str,
    dose: ArrayLike,
    response: ArrayLike,
    *,
    limits: Mapping[str, Any] | None = None,
    name: str = "data",
    family: str = "normal",
    total: ArrayLike | None = None,
) -> Fit:
    """Fit a curve by maximum likelihood within limits: for a normal response, least squares.

    It composes with `jax.jit`, `jax.vmap`, `jax.lax.scan` and `jax.grad`. There a fault in the
    numbers gives a status and NaN, where a plain call raises an error.

    Args:
        model: The name of a built-in model, or a `Model`. Built-in models need no starting values;
            any other starts from its own.
        dose: The dose of each observation.
        response: The responses, or a matrix with a data set in each row. NaN is a missing well.
        limits: `(lower, upper)` by parameter, in place of the defaults. Equal ends hold the
            parameter at that value, and it then counts as known.
        name: The name of the group.
        family: `"normal"`, `"binomial"` or `"poisson"`. The model is the logit or the log rate,
            except that drc's shapes give the probability or the rate itself.
        total: The trials in each row, or the exposure of each count; 1 by default.

    Examples:
        >>> line = fit("linear", [0, 1, 2, 3], [1.0, 3.1, 4.9, 7.0])
        >>> round(line.parameters["slope"], 6)
        1.98
    """
    with float64():
        doses = numbers("dose", dose, 1)
        responses = _responses(response, doses)
        kind = family_named(family)
        totals = _totals(total, kind, doses)
        model = as_model(model, abs(doses).max())
        given = limits_by_group(limits, {name: model})[name]
        model = with_held_known(model, given)
        by_row = responses.reshape(-1, doses.size).T
        if not traced(by_row, totals):
            kind.mean_responses(by_row, totals, lambda row: f"Response {row + 1}")
        cell: Any
        if traced(doses):
            order = jnp.argsort(jax.lax.stop_gradient(doses))
            doses = doses[order]
            cell = jnp.argsort(order)
        else:
            check_doses(name, model, doses)
            doses, cell = np.unique(doses, return_inverse=True)
        arguments = (frozen(model), kind, doses, cell, by_row, totals, given)
        if transforming():
            figures, data = _traced_fit(*arguments)
        else:
            with np.errstate(all="ignore"):
                figures, data = _fit_rows(*arguments)
            _check_fitted(name, model, kind, figures, data)
        return for_the_caller(fit_of(name, model, kind, figures, data, single=responses.ndim == 1))
