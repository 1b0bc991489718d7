"""At a real sample size: both bands, the warning that n is too small, and simulated designs."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import curvedesign_jax as cd

from . import plain_profile
from .harness import Run, seconds, study_of, whole_process, with_noise
from .inference import analyze_command
from .speed import SIGMOID

_STUDY = study_of("emax", "exponential", n=200)
_LIMITS = {"ed50": (0.001, 1.5), "delta": (0.1, 2)}
# For each sigma, the best of a few designs that put the inner dose's subjects on two doses.
_SPLIT = {
    0.5: [([0, 0.04, 0.3, 1], [29, 20, 20, 31]), ([0, 0.5, 0.88, 1], [32, 19, 19, 30])],
    0.25: [([0, 0.08, 0.28, 1], [30, 18, 18, 34]), ([0, 0.6, 0.85, 1], [34, 18, 18, 30])],
}


def _both_bands(problem: cd.Problem, designs: Any, n: int, trials: int) -> dict[str, float]:
    row = {}
    for band in ("wald", "likelihood"):
        found = cd.simulate(problem, designs, n, band=band, trials=trials, replicates=99)
        row |= {f"{band}: width": found.width, f"{band}: coverage, %": 100 * found.coverage}
    return row


def _the_papers_setting(suite: Run) -> None:
    rows, pairs = [], [("emax", "exponential"), ("loglinear", "emax"), ("loglinear", "exponential")]
    for pair in suite.track(pairs[: 1 if suite.quick else None]):
        problem = cd.Problem.from_dict(study_of(*pair))
        for name, designs in (("optimal", cd.solve(problem)), ("standard", cd.standard_design())):
            figures = _both_bands(problem, designs, 200, 200 if suite.quick else 2000)
            rows.append({"curves": "/".join(pair), "design": name} | figures)
    suite.table("The paper's setting: sigma 1.478, and 100 subjects a group", rows)
    short = [row for row in rows if row["likelihood: coverage, %"] < 93.5 and not suite.quick]
    suite.faults += [f"The likelihood band: {row}" for row in short]


def _hard_settings(suite: Run) -> None:
    def problem(first: Any, second: Any, sigma: float) -> cd.Problem:
        return cd.Problem.from_dict(with_noise(study_of(first, second), sigma))

    flat = ("emax", {"e0": 0.2, "emax": 1e-3, "ed50": 0.2})
    late = ("emax", {"e0": 0.2, "emax": 0.7, "ed50": 0.9})
    binary = [cd.Group(cd.models.emax(-1.5, 3, ed50), family="binomial") for ed50 in (0.1, 0.3)]
    usual, guessed = cd.standard_design(), problem("emax", "exponential", 0.5)
    cases = {
        "5 subjects a dose": (guessed, usual, 50, 2000),
        "a flat true curve": (problem(flat, "emax", 0.5), usual, 200, 2000),
        "a wrong guess": (problem(late, "exponential", 0.5), cd.solve(guessed), 200, 2000),
        "sigmoid curves": (
            problem(SIGMOID, SIGMOID, 0.3),
            cd.Design(np.linspace(0, 1, 6)),
            120,
            1000,
        ),
        "binary data": (cd.Problem(binary, space=(0, 1)), usual, 200, 400),
    }
    suite.table(
        "Both bands where they are strained",
        [
            {"setting": name, "trials": case[-1]} | _both_bands(*case)
            for name, case in suite.track(list(cases.items()))
        ],
    )


def _band_speed(suite: Run) -> None:
    dose, random = np.repeat([0, 0.05, 0.2, 0.6, 1], 20), np.random.default_rng(0)
    groups = cd.Problem.from_dict(_STUDY).groups
    y = [group.model(dose) + 1.478 * random.normal(size=dose.size) for group in groups]
    table = pd.DataFrame(
        {"arm": np.repeat([*"ab"], dose.size), "dose": [*dose] * 2, "y": np.ravel(y)}
    )
    rows = [
        analyze_command(band, table, "--models", "emax,exponential", "--band", band)
        for band in ("wald", "likelihood")
    ]
    suite.table("The analyze command with each band, and 1,999 replicates", rows)
    options: Any = {"group": "arm", "dose": "dose", "response": "y", "models": "emax,exponential"}
    found = cd.analyze(table, **options, limits=_LIMITS, band="likelihood")
    ours = seconds(lambda: cd.analyze(table, **options, limits=_LIMITS, band="likelihood").seed)
    # The peer is timed on one replicate's 24 doses, from one start, and is spared the band itself.
    profile, band = plain_profile.of_fits(found.fits, _LIMITS, 0), found.band
    places = np.linspace(0, band.doses.size - 1, 24).astype(int)
    deltas = (band.difference + (band.upper - band.difference) / 2)[places]
    peer = 1999 * seconds(lambda: [*map(profile.excess, band.doses[places], deltas)])
    suite.table(
        "A whole analysis with the likelihood band, against SciPy's critical value alone",
        [{"s": ours, "SciPy, s": peer, "times faster": peer / ours}],
    )


def _warning(suite: Run) -> None:
    rows = []
    for sigma in suite.track([1.478, 0.5, 0.25, 0.1, 0.05, 0.02]):
        found = cd.solve(cd.Problem.from_dict(with_noise(_STUDY, sigma)))
        simulated = cd.simulate(found.problem, found, trials=1000, replicates=99).width
        rows.append(
            {"sigma": sigma, "warns": bool(found.warnings), "expected width": found.expected_width}
            | {"simulated": simulated, "ratio": simulated / found.expected_width}
        )
    suite.table("The warning that n is too small, against the simulated width of the band", rows)
    suite.faults += [
        f"No warning: {row}" for row in rows if row["ratio"] > 1.1 and not row["warns"]
    ]


def _simulated_designs(suite: Run) -> None:
    rows = []
    for sigma in suite.track([1.478, 0.5, 0.25, 0.05]):
        problem = cd.Problem.from_dict(with_noise(_STUDY, sigma))
        designs = {
            "simulated": cd.simulated_design(problem, progress=False),
            "optimum": cd.solve(problem),
            "standard": cd.standard_design(),
            "even": cd.Design(np.linspace(0, 1, 5)),
            "split": sigma in _SPLIT and [cd.Design(*each) for each in _SPLIT[sigma]],
        }
        options: Any = {"band": "likelihood", "trials": 2000, "replicates": 99, "seed": 1}
        rows.append(
            {"sigma": sigma}
            | {k: cd.simulate(problem, d, **options).width if d else "" for k, d in designs.items()}
        )
    suite.table("The mean width of the likelihood band, with 100 subjects a group", rows)
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.json")
        study.write_text(json.dumps(with_noise(_STUDY, 0.5)))
        line = ("-m", "curvedesign_jax", "design", str(study), "--simulated")
        suite.table("A simulated design", [whole_process("the command", *line)])


def run(suite: Run) -> None:
    """All of these; in a quick run, one pair of curves at the paper's setting."""
    parts = (_the_papers_setting, _hard_settings, _band_speed, _warning, _simulated_designs)
    for part in parts[: 1 if suite.quick else None]:
        part(suite)
