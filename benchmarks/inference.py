"""Refits against SciPy, the error rates of the band and the tests, and the paper's bands."""

import tempfile

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import curvedesign_jax as cd

from .harness import Run, process, race, study_of

_DOSES = np.array([0, 0.05, 0.2, 0.6, 1])


def _scipy_refit(means: np.ndarray) -> float:
    """From the generating values, on the dose means, with an analytic Jacobian."""
    return (
        2
        * least_squares(
            lambda q: q[0] + q[1] * _DOSES / (q[2] + _DOSES) - means,
            [0.2, 0.7, 0.2],
            lambda q: (
                np.array(
                    [np.ones(5), _DOSES / (q[2] + _DOSES), -q[1] * _DOSES / (q[2] + _DOSES) ** 2]
                ).T
            ),
            ([-np.inf, -np.inf, 0.001], [np.inf, np.inf, 1.5]),
        ).cost
    )


def _refits(suite: Run) -> None:
    rows = []
    for noise in (0.05, 0.33):
        means = (
            0.2
            + 0.7 * _DOSES / (0.2 + _DOSES)
            + noise * np.random.default_rng(0).normal(size=(10_240, 5))
        )
        work = {
            "ours": lambda y=means: cd.fit("emax", _DOSES, y).rss,
            "scipy": lambda y=means: [_scipy_refit(row) for row in y[:100]],
        }
        times, excess = race(work, 3), work["ours"]()[:100] / work["scipy"]() - 1
        ours, peer = times["ours"][1] / len(means), times["scipy"][1] / 100
        rows.append(
            {
                "noise of a dose mean": noise,
                "µs a fit": 1e6 * ours,
                "SciPy, µs": 1e6 * peer,
                "times faster": peer / ours,
                "worst excess in RSS": excess.max(),
            }
        )
    suite.table("Emax refits", rows)
    suite.faults += [f"Refits: {row}" for row in rows if row["worst excess in RSS"] > 1e-6]


def _error_rates(suite: Run) -> None:
    rows = []
    curves = {
        "emax/exponential": ("emax", "exponential"),
        "emax/emax": ("emax", ("emax", {"e0": 0.2, "emax": 0.7, "ed50": 0.4})),
    }
    for name, pair in suite.track(list(curves.items())):
        study = study_of(*pair)
        problem = cd.Problem.from_dict(
            study | {"groups": [group | {"sigma": 0.1} for group in study["groups"]]}
        )
        t = np.linspace(0, 1, 10_001)
        margin = np.abs(problem.groups[0].model(t) - problem.groups[1].model(t)).max()
        found = cd.simulate(
            problem, cd.Design([0, 0.15, 0.45, 0.75, 1]), 300, margin=margin, trials=3000
        )
        rows.append(
            {"curves": name, "coverage, %": 100 * found.coverage}
            | {f"level of {test}, %": 100 * level for test, level in found.power.items()}
        )
        if abs(found.coverage - 0.95) > 0.015 or max(found.power.values()) > 0.065:
            suite.faults.append(f"Error rates: {rows[-1]}")
    suite.table("Error rates at the margin: 3,000 trials of 300 subjects, sigma 0.1", rows)


def _bands(suite: Run) -> None:
    rows = []
    for pair in suite.track(
        [("emax", "exponential"), ("loglinear", "emax"), ("loglinear", "exponential")]
    ):
        problem = cd.Problem.from_dict(study_of(*pair))
        for name, designs in (("optimal", cd.solve(problem)), ("standard", cd.standard_design())):
            found = cd.simulate(problem, designs, 200)
            rows.append(
                {
                    "curves": "/".join(pair),
                    "design": name,
                    "mean width": found.width,
                    "its error": found.width_error,
                }
                | {
                    "median width": found.median_width,
                    "coverage, %": 100 * found.coverage,
                    "failed fits": found.failed_fits,
                }
            )
    suite.table("The paper's bands: 1,000 trials of 100 subjects a group", rows)


def _large_file(suite: Run) -> None:
    random = np.random.default_rng(0)
    dose = random.choice(_DOSES, 10**6)
    frame = pd.DataFrame(
        {
            "arm": random.choice(["a", "b"], dose.size),
            "dose": dose,
            "y": dose / (0.2 + dose) + random.normal(size=dose.size),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/data.csv")
        options = [
            "--group",
            "arm",
            "--dose",
            "dose",
            "--response",
            "y",
            "--models",
            "emax",
            "--margin",
            "0.1",
        ]
        elapsed, peak = process("-m", "curvedesign_jax", "analyze", f"{folder}/data.csv", *options)
    suite.table("The analyze command", [{"rows": dose.size, "s": elapsed, "MB": peak}])


def run(suite: Run) -> None:
    """All of these; in a quick run, the refits."""
    for part in (_refits, _error_rates, _bands, _large_file)[: 1 if suite.quick else None]:
        part(suite)
