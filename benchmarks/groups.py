"""How time grows with the number of groups, and many groups on a dose list against cvxpy."""

import functools
from typing import Any

import numpy as np

import curvedesign_jax as cd

from . import peers
from .harness import Run, alone, race
from .plain import Study

DOSES = [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1]


def regions(count: int, **options: Any) -> Study:
    """Emax curves, each of which is compared with the first."""
    groups = [
        {"name": f"g{k}", "model": "emax", "parameters": {"e0": 0.2, "emax": 0.7, "ed50": ed50}}
        for k, ed50 in enumerate(np.geomspace(0.1, 0.5, count).tolist())
    ]
    return {"groups": groups} | options


def measure(count: int, listed: bool) -> dict[str, Any]:
    """The times of one size; on a list, beside those of cvxpy with its program compiled."""
    study = regions(count, **{"doses": DOSES} if listed else {"space": [0, 1]})
    work = {"ours": functools.partial(cd.solve, cd.Problem.from_dict(study))}
    first, found = race(work, 1)["ours"][0], work["ours"]()
    if listed:
        work["cvxpy"] = peers.list_program(study, float(found.value)).solve
    times = race(work, 3)
    return {
        "doses": "a list of 8" if listed else "an interval",
        "groups": count,
        "status": found.status,
        "first call, s": first,
        "ms": 1e3 * times["ours"][1],
        "times as fast as cvxpy": times["cvxpy"][1] / times["ours"][1] if listed else "",
    }


def run(suite: Run) -> None:
    """Each size in its own process; nothing in a quick run."""
    if not suite.quick:
        cases = [(count, listed) for listed in (False, True) for count in (8, 32)]
        rows = [alone(measure, *case) for case in suite.track(cases)]
        suite.table("Many groups against a reference", rows)
        suite.faults += [f"Many groups: {row}" for row in rows if row["status"] != "optimal"]
