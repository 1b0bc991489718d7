"""Tables 2 to 5 of Dette and Schorning, recomputed beside the printed values."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import curvedesign_jax as cd

from .harness import PAPER_MODELS, Run, quick_compilation, study_of

_THIRDS = (33.3, 33.3, 33.3)
# Each design as printed: its inner point, between 0 and 1, and its weights in percent.
TABLE_2 = {
    ("emax", "emax"): ((0.14, _THIRDS), (0.14, _THIRDS)),
    ("loglinear", "loglinear"): ((0.23, _THIRDS), (0.23, _THIRDS)),
    ("exponential", "exponential"): ((0.75, _THIRDS), (0.75, _THIRDS)),
    ("loglinear", "emax"): ((0.22, (34.0, 32.5, 33.5)), (0.15, (33.4, 32.7, 33.9))),
    ("emax", "exponential"): ((0.15, (32.0, 28.2, 39.8)), (0.74, (40.3, 27.4, 32.3))),
    ("loglinear", "exponential"): ((0.24, (33.5, 27.8, 38.7)), (0.74, (39.2, 26.8, 34.0))),
}
_COLUMNS = (("loglinear", "exponential"), ("loglinear", "emax"), ("exponential", "emax"))
TABLE_3 = {
    "standard": (58.85, 72.83, 59.00),
    "D-optimal for emax": (2.21, 93.81, 2.24),
    "D-optimal for loglinear": (7.31, 92.44, 7.40),
    "D-optimal for exponential": (15.08, 3.72, 4.29),
    "model 1 fixed": (95.72, 99.94, 96.70),
    "model 2 fixed": (96.63, 99.96, 96.00),
}
# The first model's design, with the second's fixed at its D-optimal one.
TABLE_4 = {
    ("emax", "loglinear"): (0.15, (34, 32, 34)),
    ("emax", "exponential"): (0.14, (35.1, 29.7, 35.2)),
    ("loglinear", "emax"): (0.23, (34, 32, 34)),
    ("loglinear", "exponential"): (0.22, (36, 28, 36)),
    ("exponential", "emax"): (0.76, (35.7, 28.6, 35.7)),
    ("exponential", "loglinear"): (0.75, (36.7, 26.6, 36.7)),
}
TABLE_5 = ((0.302, 0.698), (0.15, (32.4, 24.9, 42.7)), (0.75, (36.9, 30.4, 32.7)))
# Efficiencies in percent agree to this, since the paper's own optima are found to about as much.
_AGREEMENT = 0.05
# A printed design below this efficiency is more than a rounded or roughly found optimum.
_NEARLY_OPTIMAL = 0.998


def _design(inner: float, percents: Any) -> cd.Design:
    return cd.Design([0, inner, 1], np.array(percents) / sum(percents))


def _text(designs: Any) -> str:
    return " | ".join(
        f"{d.points[1]:.3f}; " + " ".join(f"{100 * w:.1f}" for w in d.weights) for d in designs
    )


def _compare(name: str, solution: Any, printed: list[Any], **options: Any) -> dict[str, Any]:
    efficiency = float(solution.value / cd.criterion(solution.problem, printed, **options))
    pairs = [
        (ours, theirs)
        for ours, theirs in zip(solution.designs, printed, strict=True)
        if theirs is not None
    ]
    close = all(
        np.allclose(a.points, b.points, 0, 0.005) and np.allclose(a.weights, b.weights, 0, 0.001)
        for a, b in pairs
    )
    verdict = (
        "agrees"
        if close
        else "better than printed"
        if _NEARLY_OPTIMAL <= efficiency < 1
        else "DIFFERS"
    )
    return {
        "case": name,
        "printed": _text(theirs for _, theirs in pairs),
        "recomputed": _text(ours for ours, _ in pairs),
        "printed design's efficiency, %": 100 * efficiency,
        "verdict": verdict if solution.certified else "DIFFERS",
    }


def _efficiency_row(label: str, column: int, found: float) -> dict[str, Any]:
    printed, verdict = TABLE_3[label][column], "DIFFERS"
    other = {"model 1 fixed": "model 2 fixed", "model 2 fixed": "model 1 fixed"}.get(label)
    if abs(found - printed) <= _AGREEMENT:
        verdict = "agrees"
    elif other and abs(found - TABLE_3[other][column]) <= _AGREEMENT:
        verdict = "known error: the rows are swapped"
    elif (label, column) == ("standard", 1) and abs(found - 71.02) <= _AGREEMENT:
        verdict = "known error: 71.02"
    return {
        "design": label,
        "models": "/".join(_COLUMNS[column]),
        "printed": printed,
        "recomputed": found,
        "verdict": verdict,
    }


def _solve(first: str, second: str, fixed: Any = None, sigma: float = 1.478, **options: Any) -> Any:
    study = study_of(first, second, **options)
    study["groups"][1] |= {"design": fixed, "sigma": sigma}
    return cd.solve(cd.Problem.from_dict(study), "newton")


def _tables(suite: Run) -> None:
    optima = {pair: _solve(*pair) for pair in suite.track(list(TABLE_2))}
    suite.table(
        "Table 2",
        [
            _compare("/".join(pair), optima[pair], [_design(*each) for each in printed])
            for pair, printed in TABLE_2.items()
        ],
    )
    alone = {name: optima[name, name].designs[0] for name in PAPER_MODELS}
    held = {pair: _solve(*pair, alone[pair[1]]) for pair in suite.track(list(TABLE_4))}
    rows = []
    for column, pair in enumerate(_COLUMNS):
        optimum = optima.get(pair) or optima[pair[::-1]]
        values = [
            cd.criterion(optimum.problem, design)
            for design in (
                cd.standard_design(),
                alone["emax"],
                alone["loglinear"],
                alone["exponential"],
            )
        ]
        values += [held[pair[::-1]].value, held[pair].value]
        rows += [
            _efficiency_row(label, column, float(100 * optimum.value / value))
            for label, value in zip(TABLE_3, values, strict=True)
        ]
    suite.table("Table 3", rows)
    suite.table(
        "Table 4",
        [
            _compare("{}, with {} fixed".format(*pair), held[pair], [_design(*printed), None])
            for pair, printed in TABLE_4.items()
        ],
    )
    found = _solve("emax", "exponential", sigma=1.478 * 5**0.5, allocation="optimal")
    name = f"share {found.allocation[0]:.4f}, printed {TABLE_5[0][0]}"
    suite.table(
        "Table 5",
        [_compare(name, found, [_design(*each) for each in TABLE_5[1:]], allocation=TABLE_5[0])],
    )


def _references(suite: Run) -> None:
    rows = []
    for file in sorted((Path(__file__).parents[1] / "tests" / "reference").glob("*.json")):
        cases, gaps = json.loads(file.read_text()), []
        for case in suite.track(cases):
            lower, upper = case["optimum_between"]
            for key in range(5):
                found = cd.solve(cd.Problem.from_dict(case["study"]), key=key)
                gaps.append(float(1 - found.efficiency_bound))
                if not (
                    found.certified and lower * (1 - 1e-6) <= found.value <= upper * (1 + 1e-6)
                ):
                    suite.faults.append(f"{case['name']}, key {key}: {found.status}, {found.value}")
        rows.append(
            {"cases": file.stem, "count": len(cases), "solves": len(gaps), "largest gap": max(gaps)}
        )
    suite.table("Reference cases, five keys each", rows)


def run(suite: Run) -> None:
    """The paper's tables, and in the full run the reference cases."""
    with quick_compilation():
        _tables(suite)
        suite.faults += [
            f"{title}: {row}"
            for title, rows in suite.tables.items()
            for row in rows
            if row.get("verdict") == "DIFFERS"
        ]
        if not suite.quick:
            _references(suite)
