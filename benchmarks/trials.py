"""Robust designs over many scenarios, and dose lists against cvxpy."""

import functools

import numpy as np

import curvedesign_jax as cd

from . import peers
from .harness import Run, race, study_of


def _dose_lists(suite: Run) -> None:
    lists = [
        [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1],
        *(np.linspace(0, 1, size).tolist() for size in (101, 2001, 10_000)),
    ]
    rows = []
    for doses in suite.track(lists[: 1 if suite.quick else None]):
        study = study_of("emax", "exponential", doses=doses)
        ours = functools.partial(cd.solve, cd.Problem.from_dict(study))
        found = ours()
        peer = peers.list_program(study, float(found.value)).solve
        times = race({"ours": ours, "cvxpy": peer}, 3)
        rows.append(
            {
                "doses": len(doses),
                "status": found.status,
                "ms": 1e3 * times["ours"][1],
                "cvxpy, ms": 1e3 * times["cvxpy"][1],
            }
            | {
                "cvxpy's gap": peers.gap(study, peer(), float(found.value)),
                "times faster": times["cvxpy"][1] / times["ours"][1],
            }
        )
    suite.table("Dose lists", rows)
    suite.faults += [f"Dose lists: {row}" for row in rows if row["status"] != "optimal"]


def _scenarios(suite: Run) -> None:
    rows = []
    for robust, count in suite.track(
        [(robust, count) for robust in ("average", "maximin") for count in (20, 200)]
    ):
        random = np.random.default_rng(0)
        guesses = [
            {
                "set": {
                    "a.ed50": 0.2 * 3 ** random.uniform(-1, 1),
                    "b.delta": random.uniform(0.15, 0.6),
                }
            }
            for _ in range(count)
        ]
        work = functools.partial(
            cd.solve,
            cd.Problem.from_dict(study_of("emax", "exponential", scenarios=guesses, robust=robust)),
        )
        (first, warm), found = race({"solve": work}, 3)["solve"], work()
        points = " + ".join(str(design.points.size) for design in found.designs)
        rows.append(
            {
                "robust": robust,
                "scenarios": count,
                "status": found.status,
                "points": points,
                "first call, s": first,
                "ms": 1e3 * warm,
            }
        )
    suite.table("Robust designs on a continuous space", rows)
    suite.faults += [f"Robust designs: {row}" for row in rows if row["status"] != "optimal"]


def run(suite: Run) -> None:
    """Both; in a quick run, one short list."""
    _dose_lists(suite)
    if not suite.quick:
        _scenarios(suite)
