"""Seeded random studies with several variables or visits, each proved again in plain NumPy."""

from typing import Any

import numpy as np

import curvedesign_jax as cd

from . import plain_arms
from .harness import Run, quick_compilation
from .plain_arms import Study

# The linear program has only the design's own tangents, so its bound is less sharp than ours.
_PROVED_AGAIN = 1e-4
_SAME_VALUE = 1e-7
_TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 36, 48, 72, 96, 120]
_KINDS: dict[str, dict[str, Any]] = {
    "two drugs": {
        "formula": "top/(1 + a/ea)/(1 + b/eb) - synergy*a*b/(ea + a)/(eb + b)",
        "guess": {"top": 3, "ea": 2, "eb": 6, "synergy": 0.5},
        "doses": {"a": [0, 0.1, 0.3, 1, 3, 10, 30, 100], "b": [0, 0.3, 1, 3, 10, 30, 100]},
    },
    "dose by week": {
        "formula": "e0 + emax*dose/(ed50 + dose)*(1 - exp(-week/tau))",
        "guess": {"e0": 1, "emax": 6, "ed50": 20, "tau": 2.5},
        "doses": {"week": [12, 1, 2, 4, 6, 8], "dose": [0, 5, 10, 25, 50, 100]},
        "visited": "week",
    },
    "crossover": {
        "formula": "e0 + emax*t/(ed50 + t)",
        "guess": {"e0": 1, "emax": 5, "ed50": 15},
        "doses": [0, 2, 5, 10, 25, 50, 75, 100],
        "visited": "t",
    },
    "sampling times": {
        "formula": "dose*ka/(v*ka - cl)*(exp(-cl/v*time) - exp(-ka*time))",
        "guess": {"cl": 0.15, "v": 8, "ka": 1},
        "doses": {"dose": [35, 70], "time": _TIMES},
        "visited": "time",
    },
}


def _random_group(random: np.random.Generator, kind: Study, name: str, has_visits: bool) -> Study:
    guess = {key: float(x * random.lognormal(0, 0.4)) for key, x in kind["guess"].items()}
    group = {"name": name, "formula": kind["formula"], "parameters": guess}
    if not has_visits and "cl" not in guess and random.random() < 0.4:
        return group | {"family": str(random.choice(["binomial", "poisson"]))}
    group["sigma"] = random.uniform(0.1, 1)
    if random.random() < 0.5:
        group |= {
            "variance": "cv",
            "sigma": random.uniform(0.05, 0.3),
            "background": random.uniform(0.05, 0.5),
        }
    between = {
        key: f"{random.integers(5, 80)}%" if random.random() < 0.5 else x * random.uniform(0, 2)
        for key, x in guess.items()
        if random.random() < 0.5
    }
    optional = {
        "between": between,
        "autocorrelation": has_visits and random.random() < 0.5 and random.uniform(0.1, 0.95),
        "known": random.random() < 0.15 and [list(guess)[-1]],
        "dropout": random.random() < 0.15 and 0.2,
    }
    return group | {key: value for key, value in optional.items() if value}


def _some_arms(random: np.random.Generator, study: Study, count: int) -> list[Any]:
    """Random arms of a study, in the form that a design takes."""
    arms = plain_arms.all_arms(study, {})
    total = len(next(iter(arms.values())))
    rows = [
        {name: x[k].tolist() if np.ptp(x[k]) else x[k, 0] for name, x in arms.items()}
        for k in random.choice(total, min(count, total), replace=False)
    ]
    return [row.get("t", row) for row in rows]


def random_study(seed: int) -> Study:
    """A study in which each option is on with some chance."""
    random = np.random.default_rng(seed)

    def chance(probability: float) -> bool:
        return random.random() < probability

    kind = list(_KINDS.values())[seed % len(_KINDS)]
    study: Study = {"doses": kind["doses"]}
    visits = int(random.integers(1 + (kind["visited"] == "t"), 5)) if "visited" in kind else 1
    if visits > 1:
        study["visits"] = visits if kind["visited"] == "t" else {kind["visited"]: visits}
    rows = plain_arms.rows_of(kind["doses"])
    if "t" in rows[0] or chance(0.5):
        compared = [row.get("t", row) for row in rows if chance(0.7)]
        study["measure"] = {
            "points": compared,
            "weights": random.dirichlet(np.full(len(compared), 5)).tolist(),
        }
    if "t" not in rows[0] and chance(0.3):
        study["doses"] = [rows[k] for k in random.permutation(len(rows)) if chance(0.85)]
    groups = [
        _random_group(random, kind, name, visits > 1)
        for name in "abcd"[: random.choice([1, 2, 2, 2, 3, 4])]
    ]
    study |= {"groups": groups, "p": ["inf", "inf", 1, 2, 6][random.integers(5)]}
    first, *_, last = kind["guess"]
    if len(groups) > 1 and chance(0.25):
        study["shared"] = [first]
        for group in groups:
            group["parameters"][first] = kind["guess"][first]
    if chance(0.2):
        study["n"] = 60
        groups[-1]["observed"] = {"points": _some_arms(random, study, 3), "counts": [4, 10, 2]}
    if len(groups) > 1 and chance(0.2):
        study["common_design"] = True
    elif len(groups) > 1 and chance(0.25):
        points = _some_arms(random, study, 16)
        groups[0]["design"] = {"points": points, "weights": [1 / len(points)] * len(points)}
    is_convex = not study.get("common_design") or not ("shared" in study or "n" in study)
    if is_convex and chance(0.4):
        study["allocation"] = "optimal"
    if len(groups) > 2 and chance(0.4):
        study["compare"] = "pairs"
    if chance(0.15):
        study["max_weights"] = 0.2
    if chance(0.25):
        changes = [{f"a.{last}": kind["guess"][last] * factor} for factor in (0.5, 1, 2)]
        if "family" not in groups[0]:
            changes[0][f"a.between.{first}"] = 0.5 * kind["guess"][first]
        study["scenarios"] = [{"set": each, "weight": random.uniform(0.5, 2)} for each in changes]
        study["robust"] = str(random.choice(["average", "maximin"]))
    return study


def fault_of(study: Study) -> str | None:
    """Why a study's solution is not certified, or is refuted; or None if all is right."""
    problem = cd.Problem.from_dict(study)
    solution = cd.solve(problem)
    if not solution.certified:
        return f"only the bound {solution.efficiency_bound} was proven"
    value, lower = plain_arms.value_and_lower_bound(study, solution.to_dict())
    if abs(value / solution.value - 1) > _SAME_VALUE:
        return f"the value is {value}, and not {solution.value}"
    return None if lower >= value * (1 - _PROVED_AGAIN) else f"NumPy proves only {lower / value}"


def run(suite: Run) -> None:
    """Count the studies that are certified and proved again."""
    seeds = range(8 if suite.quick else 200)
    with quick_compilation():
        found = {seed: fault_of(random_study(seed)) for seed in suite.track(seeds)}
    faults = [f"random arms, seed {seed}: {fault}" for seed, fault in found.items() if fault]
    suite.faults += faults
    suite.table("Random studies with arms", [{"studies": len(seeds), "faults": len(faults)}])
