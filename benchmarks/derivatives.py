"""Derivatives of the optimum against differences, for options drawn at random in combination."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import curvedesign_jax as cd
from curvedesign_jax._runtime.options import QUICK, supported

from .harness import Run

OPTIONS: dict[str, list[Any]] = {
    "doses": ["interval", "list", "limited list"],
    "p": [np.inf, np.inf, 1, 3],
    "allocation": ["fixed", "optimal"],
    "scenarios": [None, "average", "average", "maximin"],
    "target": ["curve", "curve", "potency"],
    "groups": [2, 2, 3],
    "shared": [(), (), ("e0",)],
    "noise": ["constant", "cv", "binomial"],
    "observed": [False, False, True],
}
# The range of each number of a problem.
_RANGES = {
    "first ed50": (0.08, 0.2),
    "second ed50": (0.3, 0.6),
    "emax": (0.8, 1.6),
    "sigma": (0.6, 1.6),
    "top dose": (0.9, 1.2),
    "share": (0.3, 0.7),
    "floor": (0.02, 0.15),
    "scenario's ed50": (0.02, 0.06),
    "scenario's weight": (0.2, 2.0),
}
_LIST = np.array([0, 0.04, 0.12, 0.3, 0.6, 1])
# A weight is solved to about 1e-7, so smaller steps would give differences that are only noise.
_STEP = 3e-3
TOLERANCE = 3e-4


def drawn_options(seed: int) -> dict[str, Any]:
    """One value of each option."""
    random = np.random.default_rng([0, seed])
    return {name: values[random.integers(len(values))] for name, values in OPTIONS.items()}


def _problem(options: dict[str, Any], numbers: Any) -> cd.Problem:
    first, second, emax, sigma, top, share, floor, other, weight = numbers
    count = options["groups"]
    noise = {"cv": {"variance": "cv"}, "binomial": {"family": "binomial"}}.get(options["noise"], {})
    own: list[dict[str, Any]] = [dict(noise) for _ in range(count)]
    # With equal noise, a shared placebo could go to either group, and the optimum is not unique.
    for k in range(1, count):
        own[k]["dispersion" if options["noise"] == "binomial" else "sigma"] = sigma * (2 * k - 1)
    if options["doses"] == "limited list":
        own[0]["min_weights"] = floor * np.array([1, 0, 0, 0, 1, 0])
    if options["observed"]:
        own[1]["observed"] = cd.Observed([0, 0.5], [4, 8])
    ed50s = [first, second, 1.5 * second]
    groups = [
        cd.Group(cd.models.emax(0.5, emax + 0.3 * k, ed50s[k]), name="abc"[k], **own[k])
        for k in range(count)
    ]
    study = {key: options[key] for key in ("p", "target", "shared")}
    study |= {"space": (0, top)} if options["doses"] == "interval" else {"doses": top * _LIST}
    study["allocation"] = "optimal"
    if options["allocation"] == "fixed":
        study["allocation"] = [share, *[(1 - share) / (count - 1)] * (count - 1)]
    if options["scenarios"]:
        study["robust"] = options["scenarios"]
        weight = weight if options["scenarios"] == "average" else 1.0
        study["scenarios"] = [cd.Scenario({}), cd.Scenario({"a.ed50": other}, weight)]
    return cd.Problem(groups, n=100, **study)


def _differentiated(options: dict[str, Any]) -> Callable[..., Any]:
    """The value, allocation, doses and weights, with their Jacobian in both modes."""

    def results(numbers: Any) -> tuple[Any, Any]:
        found = cd.solve(_problem(options, numbers), "newton", tolerance=1e-9)
        parts = [jnp.log(found.value)[None], found.allocation]
        for design in found.designs:
            parts += [design.weights, jnp.where(design.weights > 0, design.points, 0.0)]
        return jnp.concatenate(parts), found.efficiency_bound > 1 - 1e-8

    @functools.partial(jax.jit, compiler_options=supported(QUICK))
    def both(numbers: Any) -> tuple[Any, ...]:
        values, forward, is_solved = jax.linearize(results, numbers, has_aux=True)
        backward = jax.linear_transpose(forward, numbers)
        by_rows = jax.vmap(backward)(jnp.eye(values.size))[0]
        return values, is_solved, jax.vmap(forward, 0, 1)(jnp.eye(numbers.size)), by_rows

    return both


def _error(both: Callable[..., Any], numbers: Any, direction: Any, step: float) -> float | None:
    runs = [both(numbers + k * step * direction) for k in range(-2, 3)]
    values = np.array([each[0] for each in runs])
    near = (values[3] - values[1]) / (2 * step)
    far = (values[4] - values[0]) / (4 * step)
    scale = max(np.abs(near).max(), 0.1)
    is_smooth = np.abs(near - far).max() < TOLERANCE * scale
    if not (is_smooth and all(each[1] for each in runs)):
        return None
    slopes = np.array(runs[2][2:]) @ direction
    worst = np.abs(slopes - (4 * near - far) / 3).max() / scale
    return float(np.nan_to_num(worst, nan=np.inf))


def errors(seed: int, draws: int) -> list[float | None]:
    """The worst error in each draw of the numbers; None where differences show no derivative."""
    random = np.random.default_rng([1, seed])
    found: list[float | None] = []
    with jax.enable_x64(True):
        both = _differentiated(drawn_options(seed))
        for _ in range(draws):
            numbers = random.uniform(*np.transpose([*_RANGES.values()]))
            direction = numbers * random.normal(size=numbers.size)
            error = _error(both, numbers, direction, _STEP)
            # One solve's rounding can spoil the differences. A wrong derivative fails any step.
            if error is not None and error > TOLERANCE / 30:
                error = min(error, _error(both, numbers, direction, _STEP / 3) or np.inf)
            found.append(error)
    return found


def run(suite: Run) -> None:
    """500 draws, in 20 combinations of the options; nothing in a quick run."""
    if suite.quick:
        return
    rows = []
    for seed in suite.track(range(20)):
        found = errors(seed, 25)
        checked = [each for each in found if each is not None]
        row = drawn_options(seed) | {"checked": len(checked)}
        rows.append(row | {"worst error": max(checked, default=np.nan)})
        jax.clear_caches()
    suite.table("Derivatives of the optimum in both modes, against differences", rows)
    suite.faults += [f"Derivatives: {row}" for row in rows if row["worst error"] > TOLERANCE]
