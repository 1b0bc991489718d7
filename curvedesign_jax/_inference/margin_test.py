"""The bootstrap test of Dette, Möllenhoff, Volgushev and Bretz (2018).

It sets the largest difference against those simulated from the best fit on the margin. Several
contrasts are similar only if each is, so the p-value is the largest of theirs: an
intersection-union test, which needs no correction.
"""

import numpy as np
from jaxtyping import Float, Int

from .bootstrap import replicates
from .contrasts import Weights, differences, with_errors
from .data_sets import Data, Estimate, pick
from .doses import thinned_grid
from .fitting import Pin
from .regression import Regression
from .settings import Settings

# The pin starts this much stiffer than the data, so each correction gains as many digits.
_STIFF, _CORRECTIONS, ZOOMS = 1e4, 12, 5
# The constraint holds when it is met to this share of the margin.
_MET = 1e-7
_COARSE, _BISECTIONS = 32, 10
# A contrast this many standard errors inside the margin, and beyond the worst one, is not tested.
_INSIDE, _BEYOND = 6.0, 3.0


def _pinned(
    regression: Regression,
    weights: Float[np.ndarray, " groups"],
    data: Data,
    fits: Estimate,
    places: tuple[np.ndarray, np.ndarray],
    start: np.ndarray,
    *,
    exact: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Fits, with their losses, whose contrast has given values at doses, as (candidates, sets).

    A stiff pseudo-observation holds them close, which is enough to rank them. For `exact` fits its
    value is corrected until they meet the constraint (an augmented Lagrangian).
    """
    (doses, values), sets = places, start.shape[-1]
    source, wanted = np.tile(np.arange(sets), len(doses)), values.ravel()
    error = with_errors(regression, weights[None], fits, doses)[1].ravel()
    data, variances, theta = pick(data, source), fits.variances[:, source], start[..., source]
    stiffness = _STIFF / np.maximum(error, 1e-6 * np.abs(wanted)) ** 2
    pin = Pin(doses.ravel(), np.repeat(weights[:, None], wanted.size, 1), wanted, stiffness)
    for _ in range(_CORRECTIONS if exact else 1):
        found = regression.descend(data, theta, 1 / variances, pin, passes=3 if exact else 1)
        theta, missed = found.theta, wanted - found.pinned
        if (met := np.abs(missed) <= _MET * np.abs(wanted)).all():
            break
        pin = pin._replace(value=pin.value + missed)
    loss = np.where(met | (not exact), found.misfit.sum(0) + pin.weight * missed**2, np.inf)
    return theta.reshape(*theta.shape[:2], *doses.shape), np.nan_to_num(
        loss, nan=np.inf, posinf=np.inf
    ).reshape(doses.shape)


def on_margin(
    regression: Regression,
    weights: Float[np.ndarray, " groups"],
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    margin: float,
    zooms: int = ZOOMS,
) -> Float[np.ndarray, "slots groups sets"]:
    """The best fits whose contrast has the largest size `margin`; NaN where there is none.

    The plain fits lie inside the margin. So the answer is the best of the fits that reach ±margin
    at some dose: were it further apart at another dose, a fit on the way to it would be better.
    """
    sets, coarse = np.arange(fits.theta.shape[-1]), thinned_grid(grid, _COARSE)
    doses = np.tile(coarse, 2)[:, None] + 0.0 * sets
    values = np.repeat([margin, -margin], coarse.size)[:, None] + 0.0 * sets
    theta, loss = _pinned(regression, weights, data, fits, (doses, values), fits.theta)
    top = loss.argmin(0)
    value, kept, centre = values[top, sets], theta[..., top, sets], doses[top, sets]
    lower, upper = (
        coarse[np.clip(top % coarse.size + side, 0, coarse.size - 1)] for side in (-1, 1)
    )
    for _ in range(zooms):
        doses = np.concatenate([np.linspace(lower, centre, 5)[:-1], np.linspace(centre, upper, 5)])
        theta, loss = _pinned(regression, weights, data, fits, (doses, value + 0 * doses), kept)
        top = loss.argmin(0)
        kept = theta[..., top, sets]
        lower, centre, upper = (doses[np.clip(top + side, 0, 8), sets] for side in (-1, 0, 1))
    theta, loss = _pinned(
        regression, weights, data, fits, (centre[None], value[None]), kept, exact=True
    )
    return np.where(np.isfinite(loss[0]), theta[:, :, 0], np.nan)


def _of_contrast(
    whole: Regression,
    weights: np.ndarray,
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    margin: float,
    count: int,
    random: np.random.Generator,
    zooms: int,
) -> tuple[np.ndarray, np.ndarray]:
    groups, regression, fits = whole.for_contrast(weights, fits)
    weights, data = weights[groups], data.of(groups)

    def distances(theta: np.ndarray) -> np.ndarray:
        return np.abs(differences(regression, weights[None], theta, grid)[0]).max(0)

    distance, null, parts = distances(fits.theta), fits.theta.copy(), []
    if (inside := np.flatnonzero(distance < margin)).size:
        null[..., inside] = on_margin(
            regression, weights, pick(data, inside), pick(fits, inside), grid, margin, zooms
        )
    lost = np.isnan(null).any((0, 1))
    null = np.where(lost, fits.theta, null)
    for source, drawn in replicates(regression, fits._replace(theta=null), count, random):
        refits = regression.refit(drawn, null[..., source])
        parts.append(np.where(refits.converged & ~lost[source], distances(refits.theta), np.nan))
    statistics = np.concatenate(parts).reshape(-1, count)
    found = np.isfinite(statistics).sum(1)
    return (1 + (statistics <= distance[:, None]).sum(1)) / (1 + found), count - found


def _room(
    regression: Regression, weights: Weights, fits: Estimate, grid: np.ndarray, margin: float
) -> np.ndarray:
    """How many standard errors each contrast lies inside the margin, as (contrasts, sets)."""
    difference, error = with_errors(regression, weights, fits, grid)
    return np.nan_to_num(((margin - np.abs(difference)) / (error + 1e-300)).min(1), nan=-np.inf)


def p_values(
    regression: Regression,
    weights: Weights,
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    margin: float,
    count: int,
    random: np.random.Generator,
    zooms: int = ZOOMS,
) -> tuple[Float[np.ndarray, "contrasts sets"], Int[np.ndarray, " sets"]]:
    """Each contrast's p-value against "at least `margin` apart", and how many refits failed."""
    room = _room(regression, weights, fits, grid, margin)
    p, failed = np.zeros(room.shape), np.zeros(room.shape[1], int)
    for k, own in enumerate(weights):
        sets = np.flatnonzero(room[k] <= np.maximum(_INSIDE, room.min(0) + _BEYOND))
        # A contrast that is outside the margin decides alone.
        sets = sets[(room[:, sets].min(0) >= 0) | (room[:, sets].argmin(0) == k)]
        if sets.size:
            some = pick(data, sets), pick(fits, sets)
            p[k, sets], lost = _of_contrast(
                regression, own, *some, grid, margin, count, random, zooms
            )
            failed[sets] += lost
    return p, failed


def smallest_margin(
    regression: Regression,
    weights: Weights,
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    settings: Settings,
    bracket: tuple[float, np.ndarray],
) -> tuple[float, float | None, int]:
    """The margin above which the test shows similarity; p and the failures at the given one.

    `bracket` is the largest difference, and for each contrast a first guess at its answer.
    """

    def test(chosen: np.ndarray, margin: float, zooms: int = 1) -> tuple[np.ndarray, int]:
        p, failed = p_values(
            regression,
            chosen,
            data,
            fits,
            grid,
            margin,
            settings.replicates,
            settings.random(1),
            zooms,
        )
        return p[:, 0], int(failed[0])

    def of_contrast(k: int, lower: float, upper: float, most: float) -> float:
        for _ in range(_BISECTIONS):
            if upper >= most or test(weights[[k]], upper)[0][0] <= settings.alpha:
                break
            lower, upper = upper, 2 * upper
        else:
            return np.inf
        upper = min(upper, most)
        for _ in range(_BISECTIONS if lower < upper else 0):
            middle = (lower + upper) / 2
            shown = test(weights[[k]], middle)[0][0] <= settings.alpha
            lower, upper = (lower, middle) if shown else (middle, upper)
        return upper

    (least, guesses), most, p, failed = bracket, np.inf, None, 0
    if settings.margin is not None:
        each, failed = test(weights, settings.margin, ZOOMS)
        # The margin that is reported must agree with the verdict at the one that was asked about.
        p = float(each.max())
        least, most = (
            (least, settings.margin) if p <= settings.alpha else (max(least, settings.margin), most)
        )
    left = list(np.argsort(guesses))
    while left and least < most:
        worst = left.pop()
        least = of_contrast(worst, least, max(guesses[worst], 1.01 * least), most)
        if left and least < most:
            others = test(weights[left], least)[0]
            left = [left[k] for k in np.argsort(others) if others[k] > settings.alpha]
    return float(least), p, failed
