"""Trials whose shape is not known: the band over five candidates, against plain NumPy's."""

from pathlib import Path
from typing import Any

import numpy as np

import curvedesign_jax as cd

from .harness import Run, race
from .plain_shapes import SHAPES, PlainBand, Sample, Z

TRUTHS = {
    "Emax": cd.models.emax(0, 1.2, 0.2),
    "a quadratic that meets it": cd.models.quadratic(0, 3.917, -2.917),
    "another quadratic": cd.models.quadratic(0, 2.9, -1.95),
    "a sigmoid": cd.models.sigmoid_emax(0, 1.01, 0.2, 3),
}
DOSES = {
    3: np.array([0, 1 / 7, 1]),
    5: np.array([0, 0.05, 0.2, 0.6, 1]),
    7: np.array([0, 0.05, 0.12, 0.25, 0.45, 0.7, 1]),
}
_SETTINGS = {
    "Emax": (3, 5, 7),
    "a quadratic that meets it": (3, 5),
    "another quadratic": (5,),
    "a sigmoid": (3, 5, 7),
}
_SIGMA = 0.2
_SUBJECTS = 150
FIVE_SHAPES = Path(__file__).with_name("five_shapes.toml")


def table_of(samples: list[Sample], doses: np.ndarray, each: int) -> dict[str, Any]:
    """Two samples as summary data."""
    return {
        "group": np.repeat(["a", "b"], doses.size),
        "dose": np.tile(doses, 2),
        "y": np.concatenate([sample.means for sample in samples]),
        "sd": np.repeat([sample.variance**0.5 for sample in samples], doses.size),
        "n": np.full(2 * doses.size, each),
    }


def analysed(table: dict[str, Any], **options: Any) -> cd.Analysis:
    """Their analysis over the five shapes."""
    columns = {"group": "group", "dose": "dose", "response": "y", "sd": "sd", "n": "n"}
    return cd.analyze(table, **columns, **{"candidates": SHAPES} | options)


def figures(truth: str, count: int, trials: int) -> dict[str, Any]:
    """Emax against another truth on some doses, with the margin at their largest difference."""
    doses = DOSES[count]
    each = round(_SUBJECTS / count)
    models = [TRUTHS["Emax"], TRUTHS[truth]]
    grid = np.linspace(0, 1, 2001)
    margin = np.abs(models[0](grid) - models[1](grid)).max() or None
    problem = cd.Problem([cd.Group(model, _SIGMA) for model in models], space=(0, 1))
    options: Any = {"trials": trials, "replicates": 39, "margin": margin, "candidates": SHAPES}
    found = cd.simulate(problem, cd.Design(doses), 2 * each * count, **options)
    plain = PlainBand(doses, each)
    random = np.random.default_rng(0)
    widths = []
    for _ in range(trials):
        samples = [plain.draw(model(doses), _SIGMA**2, random) for model in models]
        lower, upper = plain.edges(samples, plain.critical(samples, 39, random))
        widths.append((upper - lower).max())
    return {
        "truth": truth,
        "doses": count,
        "coverage, %": 100 * found.coverage,
        "similar at the margin, %": 100 * found.power.get("band", 0.0),
        "width": found.width,
        "of the plain one": found.width / np.mean(widths),
    }


def timing(count: int) -> dict[str, Any]:
    """One analysis with 999 replicates, after compilation."""
    doses = DOSES[count]
    plain = PlainBand(doses, round(_SUBJECTS / count))
    random = np.random.default_rng(0)
    samples = [plain.draw(TRUTHS["Emax"](doses), _SIGMA**2, random) for _ in range(2)]
    table = table_of(samples, doses, plain.each)
    times = race(
        {
            "ours": lambda: analysed(table, replicates=999, margin=0.3).band.upper,
            "plain": lambda: plain.edges(samples, plain.critical(samples, 999, random)),
        },
        3,
    )
    ours, theirs = (warm for _, warm in times.values())
    return {
        "doses": count,
        "s": ours,
        f"plain NumPy on {Z.size} doses, s": theirs,
        "times faster": theirs / ours,
    }


def designs(trials: int) -> list[dict[str, Any]]:
    """The mean width over five scenarios, on the same new trials for each design."""
    problem = cd.load(FIVE_SHAPES)
    rivals = {
        "simulated_design": cd.simulated_design(problem, candidates=SHAPES, progress=False),
        "maximin": cd.solve(problem),
        "equal arms": cd.Design(problem.doses),
    }
    rows = []
    for name, design in rivals.items():
        found = cd.simulate(
            problem, design, candidates=SHAPES, trials=trials, replicates=39, seed=9
        )
        widths = [each["width"] for each in found.scenarios]
        rows.append({"design": name, "mean width": np.mean(widths), "worst": max(widths)})
    return rows


def run(suite: Run) -> None:
    """1,000 trials of each setting; nothing in a quick run."""
    if suite.quick:
        return
    cases = [(truth, count) for truth, counts in _SETTINGS.items() for count in counts]
    rows = [figures(*case, 1000) for case in suite.track(cases)]
    suite.table("The band over five candidates", rows)
    # The target is 93%, and a simulation of this size is off by up to 1.4 points.
    suite.faults += [
        f"Shapes: {x}"
        for x in rows
        if x["coverage, %"] < 91.6 or x["similar at the margin, %"] > 6.4
    ]
    suite.table("An analysis over five candidates", [timing(count) for count in DOSES])
    suite.table("Designs for five shapes, analysed over them", designs(500))
