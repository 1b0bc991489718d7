"""How time and memory grow with the grid, the swarm and the number of parameters."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import curvedesign_jax as cd

from .harness import Run, alone, race, study_of


def _chebyshev(t: Any, coefficients: Any) -> Any:
    return coefficients @ jnp.cos(jnp.arange(coefficients.size) * jnp.arccos(jnp.clip(t, -1, 1)))


def _work(what: str, size: int) -> Any:
    problem = cd.Problem.from_dict(study_of("emax", "exponential"))
    if what == "grid":
        return functools.partial(cd.stages.swarm, problem, grid=size)
    if what == "mesh":
        return functools.partial(cd.solve, problem, mesh=size)
    if what == "particles":
        return functools.partial(cd.solve, problem, key=0, particles=size)
    groups = [cd.Group(cd.Model(_chebyshev, np.ones(count))) for count in (size, size - 1)]
    return functools.partial(cd.solve, cd.Problem(groups, space=(-1, 1)))


def measure(what: str, size: int) -> dict[str, Any]:
    """The times of one size."""
    work = _work(what, size)
    first, warm = race({what: work}, 3)[what]
    return {
        "growing": what,
        "size": size,
        "first call, s": first,
        "ms": 1e3 * warm,
        "status": getattr(work(), "status", ""),
    }


def run(suite: Run) -> None:
    """Each size in its own process, to tell its peak memory; in a quick run, two sizes here."""
    sizes = {
        "grid": (72, 216, 720),
        "mesh": (72, 720),
        "particles": (64, 192, 640),
        "parameters": (3, 10, 20, 30),
    }
    if suite.quick:
        suite.table("Growth", [measure("particles", size) for size in (64, 640)])
        return
    cases = [(what, size) for what, each in sizes.items() for size in each]
    rows = [alone(measure, *case) for case in suite.track(cases)]
    suite.table("Growth", rows)
    suite.faults += [f"Growth: {row}" for row in rows if row["status"] == "uncertified"]
