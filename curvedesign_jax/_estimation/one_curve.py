"""The fit of one curve, from its rows to its figures, as a function that JAX can transform."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._curves.curves import Curve
from .._curves.families import Family
from .._curves.model import Model
from .._curves.noise import Noise
from .._curves.roles import Range
from .._runtime.blocks import arrays, either
from .._runtime.compiled import transforming
from .._runtime.lanes import still_unless
from .data import Data, Rows, pooled_rows
from .descent import Box
from .estimate import Estimate, Uncertainty, uncertainty
from .implicit import Inputs, differentiable_fit
from .limits import Unknowns, unknowns_of
from .search import Found, flat_misfit, search
from .system import CERTAIN, System, expected, system_of

STATUSES = ("converged", "unconverged", "invalid", "singular")
CONVERGED, UNCONVERGED, INVALID, SINGULAR = range(4)


class Figures(NamedTuple):
    """What is reported of one group's fits.

    Attributes:
        deviance: The residual sum of squares, or the deviance of counted rows.
        flagged: Whether anything makes the standard errors doubtful.
        code: The position of the status in `STATUSES`.
    """

    theta: Float[Any, "parameters sets"]
    covariance: Float[Any, "parameters parameters sets"]
    errors: Float[Any, "parameters sets"]
    on_limit: Bool[Any, "parameters sets"]
    variance: Float[Any, " sets"]
    deviance: Float[Any, " sets"]
    aic: Float[Any, " sets"]
    separated: Bool[Any, " sets"]
    flagged: Bool[Any, " sets"]
    code: Int[Any, " sets"]


def figures_of(
    family: Family, rows: Rows, data: Data, fits: Estimate, doubts: Uncertainty, *, bends: bool
) -> Figures:
    """The figures of one group, from arrays that hold that group alone.

    Only a curve that `bends`, with a nonlinear parameter, is in doubt where the data are flat.
    """
    xp = arrays()
    count = len(fits.theta)
    counts = data.cells.counts
    weighted = data._replace(cells=data.cells._replace(counts=counts * fits.relative))
    misfit = fits.misfits[0]
    gain = flat_misfit(family, weighted)[0] - misfit
    if family.is_counted:
        within = (rows.size * family.saturated(rows.response)).sum(0)
        deviance = misfit + within - (counts * family.saturated(data.means)).sum((0, 1))
        aic = deviance - 2 * family.log_chance(rows.response, rows.size).sum(0) + 2 * count
        is_featureless = gain <= 2 * (count - 1) * fits.variances[0]
    elif not family.has_sigma:
        deviance = misfit
        aic = deviance + 2 * count
        is_featureless = gain <= 2 * (count - 1)
    else:
        n = xp.maximum(counts.sum((0, 1)), 1)
        deviance = misfit + (data.within * fits.relative).sum((0, 1))
        aic = n * (xp.log(2 * np.pi * xp.maximum(deviance, 1e-300) / n) + 1) + 2 * (count + 1)
        aic -= (counts * xp.log(fits.relative)).sum((0, 1))
        is_featureless = gain <= deviance * xp.expm1(2 * (count - 1) / n)
    is_singular = xp.isinf(doubts.errors).any((0, 1))
    is_doubtful = is_singular | doubts.on_limit.any((0, 1)) | doubts.separated[0]
    return Figures(
        fits.theta[:, 0],
        doubts.covariance[:, :, 0],
        doubts.errors[:, 0],
        doubts.on_limit[:, 0],
        fits.variances[0],
        deviance,
        aic,
        doubts.separated[0],
        is_doubtful | ~fits.converged | (is_featureless & (bends and count > 1)),
        xp.where(is_singular, SINGULAR, xp.where(fits.converged, CONVERGED, UNCONVERGED)),
    )


def impossible_cells(data: Data, predictor: Any) -> Bool[Any, "cells groups sets"]:
    """Where a model is certain of a response of 0 or 1, and another was observed."""
    is_other = data.means != (predictor > 0)
    return (abs(predictor) == CERTAIN) & is_other & (data.cells.counts > 0)


def _has_enough(family: Family, data: Data, parameters: int) -> Bool[Any, " sets"]:
    """Whether there is a dose for each parameter, and an observation more for sigma."""
    xp = arrays()
    doses = data.cells.doses[:, 0]
    counts = data.cells.counts[:, 0]
    observed = xp.where(counts > 0, doses, -np.inf)
    highest = np.maximum.accumulate(observed) if xp is np else jax.lax.cummax(observed)
    distinct = (counts[0] > 0) + (observed[1:] > highest[:-1]).sum(0)
    return (distinct >= parameters) & (family.is_counted | (counts.sum(0) > parameters))


class _Prepared(NamedTuple):
    system: System
    unknowns: Unknowns
    data: Data


def _prepared(
    model: Model, family: Family, doses: Any, rows: Rows, given: Mapping[str, Range]
) -> _Prepared:
    unknowns = unknowns_of(model, family, doses, given)
    linear = unknowns.linear(family)[:, None, None]
    slots = [range(len(linear))]
    system = system_of([Curve(model, Noise(family))], slots, linear, len(linear), abs(doses).max())
    data = pooled_rows(rows, doses, np.zeros((0, len(doses))), family.is_counted)
    return _Prepared(system, unknowns, data)


def _figures(
    system: System, rows: Rows, data: Data, found: Found, box: Box, bends: bool
) -> Figures:
    xp = arrays()
    family = system.families[0]
    variance = xp.ones_like(found.misfit)
    if not family.is_counted:
        freedom = xp.maximum(data.cells.counts.sum((0, 1)) - len(found.theta), 0.5)
        variance = (data.within.sum((0, 1)) + found.misfit) / freedom
    relative = xp.ones((1, 1, 1))
    fits = Estimate(found.theta, found.misfit[None], variance[None], relative, found.converged)
    return figures_of(
        family, rows, data, fits, uncertainty(system, data.cells, fits, box), bends=bends
    )


def _with_derivatives(inputs: Inputs, found: Found, sound: Any) -> tuple[Inputs, Found]:
    """The fits as functions of their inputs. Those of a set that is not sound are constants."""
    xp = arrays()
    if sound.size > 1:
        inputs = jax.tree.map(lambda x: xp.broadcast_to(x, (*x.shape[:-1], sound.size)), inputs)
    inputs = still_unless(sound, inputs)
    theta = still_unless(sound, differentiable_fit(inputs, found.theta))
    family = inputs.system.families[0]
    predictor = expected(inputs.system, inputs.cells, theta)[0]
    each = family.misfit(predictor, inputs.means) + family.saturated(inputs.means)
    return inputs, found._replace(theta=theta, misfit=(inputs.cells.counts * each).sum((0, 1)))


def fit_curve(
    model: Model,
    family: Family,
    doses: Float[Any, " cells"],
    rows: Rows,
    given: Mapping[str, Range],
    valid: Bool[Any, " sets"],
) -> tuple[Figures, Data]:
    """The fits of a frozen model to rows at some sorted doses, within the `given` limits.

    A set that is not `valid`, or that cannot be fitted, has NaN for its figures.
    """
    xp = arrays()
    system, unknowns, data = _prepared(model, family, doses, rows, given)
    found, box = search(model, system, unknowns, data)
    valid = valid & xp.isfinite(found.misfit) & _has_enough(family, data, len(found.theta))
    still: Any = (system, rows, data, found, box)
    if transforming():
        still = jax.lax.stop_gradient(still)
    if family.is_counted:
        predictor = expected(still[0], still[2].cells, found.theta)[0]
        valid &= ~impossible_cells(data, predictor).any((0, 1))
    bends = not unknowns.straight.all()
    figures = _figures(*still, bends)  # type: ignore[call-arg]
    code = xp.where(valid, figures.code, INVALID)
    if transforming():
        sound = code == CONVERGED
        inputs, found = _with_derivatives(Inputs(system, data.cells, data.means, box), found, sound)
        moving = Data(inputs.cells, inputs.means, still_unless(sound, data.within))
        figures = still_unless(
            sound, _figures(inputs.system, rows, moving, found, inputs.box, bends)
        )
    lost = jax.tree.map(lambda x: np.nan if x.dtype.kind == "f" else x, figures)
    figures = either(valid, figures, lost)
    return figures._replace(code=code, flagged=figures.flagged | ~valid), data
