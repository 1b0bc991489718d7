"""The library in a JAX pipeline: float32 callers, posterior draws, and the maximin of a grid."""

import functools
from typing import Any

import jax
import numpy as np

import curvedesign_jax as cd

from .harness import Run, alone, race, seconds, written_as

# The worst efficiency of the maximin design over `guesses(100)`, from a loop around plain sweeps.
_WORST_OF_10_000 = 0.742203


def _problem(**options: Any) -> cd.Problem:
    return cd.Problem(written_as("built-in").groups, space=(0, 1), **options)


def _precision() -> dict[str, Any]:
    """The warm value and gradient of an optimum, in a float32 and in a float64 program."""

    def value(ed50: jax.Array) -> jax.Array:
        groups = [cd.Group(cd.models.emax(0.2, 0.7, ed50), 1.478), _problem().groups[1]]
        return cd.solve(cd.Problem(groups, space=(0, 1)), "newton").value

    def call(function: Any, x64: bool) -> Any:
        with jax.enable_x64(x64):
            return jax.device_get(function(0.25))

    row: dict[str, Any] = {}
    plain = jax.value_and_grad(value)
    for name, function in {"jit": jax.jit(plain), "no jit": plain}.items():
        narrow, wide = (functools.partial(call, function, x64) for x64 in (False, True))
        times = race({"float32": narrow, "float64": wide})
        row[f"{name}, ms"] = 1000 * times["float32"][1]
        row[f"{name}, times float64"] = times["float32"][1] / times["float64"][1]
    return row | {"error of the gradient": abs(float(narrow()[1]) / float(wide()[1]) - 1)}


def averaged(rows: int) -> dict[str, Any]:
    """The time of an averaged design over correlated draws, on the first call and on the second."""
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], rows)
    draws = {"a.ed50": 0.2 * np.exp(0.5 * z[:, 0]), "b.delta": 0.3 * np.exp(0.2 * z[:, 1])}
    statuses = []
    times = [
        seconds(lambda: statuses.append(cd.solve(_problem(scenarios=draws)).status))
        for _ in range(2)
    ]
    return {"rows": rows, "status": statuses[0], "first call, s": times[0], "s": times[1]}


def guesses(per_axis: int) -> dict[str, np.ndarray]:
    """A geometric grid over two decades of ed50, and a factor of 20 in delta."""
    ranges = {"a.ed50": (0.02, 2), "b.delta": (0.1, 2)}
    return cd.grid({path: np.geomspace(*ends, per_axis) for path, ends in ranges.items()})


def _maximin(per_axis: int) -> dict[str, Any]:
    table = guesses(per_axis)
    solutions = []

    def robust() -> None:
        solutions.append(cd.solve(_problem(scenarios=table, robust="maximin")))

    def sweep() -> int:
        return len(cd.sweep(_problem(), table, progress=False))

    if per_axis**2 <= 100_000:
        times = race({"maximin": robust, "sweep": sweep}, 3)
    else:
        # Compilation is a small part of so long a call, and repeating it would take minutes.
        times = {"sweep": (seconds(sweep),), "maximin": (seconds(robust),)}
    return {
        "rows": per_axis**2,
        "status": solutions[0].status,
        "worst efficiency": float(1 / solutions[0].value),
        "s": times["maximin"][-1],
        "times its sweep": times["maximin"][-1] / times["sweep"][-1],
    }


def run(suite: Run) -> None:
    """All three tables; nothing in a quick run."""
    if suite.quick:
        return
    suite.table("The gradient of an optimum in a float32 program", [_precision()])
    averages = [alone(averaged, rows) for rows in (2_000, 20_000)]
    suite.table("A design that is best on average over a table", averages)
    robust = [_maximin(per_axis) for per_axis in (100, 1000)]
    suite.table("The maximin design over a grid", robust)
    suite.faults += [f"Not certified: {x}" for x in averages + robust if x["status"] != "optimal"]
    if abs(robust[0]["worst efficiency"] - _WORST_OF_10_000) > 1e-6:
        suite.faults.append(f"The maximin design is wrong: {robust[0]}")
