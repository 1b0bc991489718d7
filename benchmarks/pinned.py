"""The coverage and width of bands where the curves are pinned, so that a standard error vanishes.

Each width stands beside that of the same band on a region which leaves out the pinned doses.
"""

from typing import Any

import numpy as np

import curvedesign_jax as cd

from .harness import Run

_DOSES = [0, 10, 25, 50, 100]
_SUBJECTS_AN_ARM = 400
_CANDIDATES = ["emax", "sigmoid_emax", "quadratic", "linear"]
_TRIALS = 500
_WIDTH_TRIALS = 100
MOST_WIDENING = 1.15

# Each study's known parameters, and its other options.
STUDIES: dict[str, tuple[list[str], dict[str, Any]]] = {
    "placebo-adjusted": ([], {"target": "placebo_adjusted"}),
    "a shared placebo": ([], {"shared": ["e0"]}),
    "through the origin": (["e0"], {}),
}
BANDS: dict[str, dict[str, Any]] = {
    "Wald": {},
    "likelihood": {"band": "likelihood"},
    "candidates": {"candidates": _CANDIDATES},
}


def simulated(study: str, band: str, trials: int, lowest: float = 0.0) -> cd.Simulation:
    """Trials of two equal sigmoid curves with five arms each, compared from the dose `lowest`."""
    known, options = STUDIES[study]
    model = cd.models.sigmoid_emax(0.0, -1.064, 40, 3, known=known)
    groups = [cd.Group(model, sigma=0.8, name=name) for name in "ab"]
    problem = cd.Problem(groups, doses=_DOSES, region=(lowest, 100), **options)
    arms = cd.Design(_DOSES, np.full(len(_DOSES), 1 / len(_DOSES)))
    n = 2 * len(_DOSES) * _SUBJECTS_AN_ARM
    return cd.simulate(problem, [arms, arms], n, trials=trials, replicates=99, **BANDS[band])


def figures(study: str, band: str, trials: int) -> dict[str, Any]:
    """The coverage, and the median widths with and without the pinned doses."""
    whole = simulated(study, band, trials)
    away = simulated(study, band, min(trials, _WIDTH_TRIALS), lowest=10)
    row = {"curves": study, "band": band, "coverage": whole.coverage, "width": whole.median_width}
    return row | {"over that from dose 10": whole.median_width / away.median_width}


def run(suite: Run) -> None:
    """Each study with each band; nothing in a quick run."""
    if suite.quick:
        return
    # Candidates have no shared or known parameters.
    pairs = [(x, y) for x in STUDIES for y in BANDS if y != "candidates" or x == "placebo-adjusted"]
    rows = [figures(study, band, _TRIALS) for study, band in suite.track(pairs)]
    suite.table("Bands where the curves are pinned", rows)
    least = 0.95 - 3 * np.sqrt(0.05 * 0.95 / _TRIALS)
    suite.faults += [
        f"Pinned: {row}"
        for row in rows
        if row["coverage"] < least or row["over that from dose 10"] > MOST_WIDENING
    ]
