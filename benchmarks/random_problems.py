"""Seeded random studies, and the share of them that is certified."""

from collections.abc import Callable
from typing import Any

import numpy as np

import curvedesign_jax as cd

from . import plain
from .harness import Run, quick_compilation
from .plain import Study

MODELS = (
    "linear",
    "quadratic",
    "polynomial",
    "michaelis_menten",
    "emax",
    "sigmoid_emax",
    "exponential",
    "loglinear",
    "logistic",
    "beta",
)
OPTIONS = (
    "none",
    "region",
    "finite p",
    "allocation",
    "doses",
    "limits",
    "common",
    "shared",
    "observed",
    "fixed",
    "binomial",
    "poisson",
    "scenarios",
    "spaces",
)
# What is compared, beyond the curves of two groups.
COMPARISONS = ("pairs", "weights", "log", "potency", "target dose")
_WITH_PLATEAU = ("emax", "sigmoid_emax", "michaelis_menten", "logistic")

_KINDS, _COMPARISON_KINDS, _DRAWS = 26, 20, 300
_SWEPT = 600
# NumPy's bound can be the weaker one, by a small multiple of the gap.
_SHARP = 1 - 2e-5


def _spread(random: np.random.Generator, lower: float, upper: float) -> float:
    return float(np.exp(random.uniform(np.log(lower), np.log(upper))))


def random_group(random: np.random.Generator, model: str, name: str, unit: float) -> Study:
    """A group whose doses run to about `unit`."""

    def spread(lower: float, upper: float) -> float:
        return _spread(random, lower, upper)

    top = float(random.choice([-1, 1])) * spread(0.5, 3)
    if model == "bell":
        line = {"e0": 0.1, "slope": top / unit, "height": spread(0.01, 3)}
        place = {"centre": np.log10(unit) - spread(0.1, 9), "width": spread(1e-4, 0.3)}
        return {"name": name, "formula": plain.BELL, "parameters": line | place, "known": [*place]}
    base = {"e0": 0.1, "emax": top}
    parameters: dict[str, Callable[[], dict[str, float]]] = {
        "linear": lambda: {"e0": 0.1, "slope": top / unit},
        "quadratic": lambda: {"e0": 0.1, "b1": top / unit, "b2": -top / 2 / unit**2},
        "polynomial": lambda: {f"b{k}": top / 4 / unit**k for k in range(5)},
        "michaelis_menten": lambda: {"vmax": top, "km": unit * spread(0.002, 3)},
        "emax": lambda: base | {"ed50": unit * spread(0.002, 3)},
        "sigmoid_emax": lambda: base | {"ed50": unit * spread(0.03, 0.9), "hill": spread(0.5, 8)},
        "exponential": lambda: {"base": 0.1, "scale": top / 500, "delta": unit * spread(0.15, 2)},
        "loglinear": lambda: {"e0": 0.1, "slope": top / 20, "offset": unit * spread(0.005, 2)},
        "logistic": lambda: (
            base | {"ed50": unit * random.uniform(0.1, 0.9), "delta": unit * spread(0.02, 0.4)}
        ),
        "beta": lambda: (
            base | {"delta1": spread(0.4, 4), "delta2": spread(0.4, 4), "scal": 1.5 * unit}
        ),
    }
    return {
        "name": name,
        "model": model,
        "parameters": parameters[model](),
        "sigma": spread(0.3, 3),
    }


def _comparison(
    random: np.random.Generator, study: Study, options: tuple[str, ...], unit: float
) -> Study:
    """The keys for those of `COMPARISONS` that are among the options."""
    found: Study = {"compare": "pairs"} if "pairs" in options else {}
    if "weights" in options:
        names = [group["name"] for group in study["groups"]]
        rows = random.uniform(0.1, 1, (2, len(names))) * random.choice([-1, 1], (2, len(names)))
        found["compare"] = [dict(zip(names, row.tolist(), strict=True)) for row in rows]
    if "log" in options:
        found |= {"scale": "log", "region": [unit * _spread(random, 1e-6, 0.05), unit]}
    shares = np.sort(random.uniform(0.3, 0.9, 1 + len(options) % 3))
    if "potency" in options:
        found |= {"target": "potency", "levels": shares.tolist()}
    if "target dose" in options:
        for group in study["groups"]:
            q = group["parameters"]
            q |= {key: abs(q[key]) for key in ("emax", "vmax", "slope", "scale") if key in q}
        reached = min(np.diff(plain.response(g, [0, unit]))[0] for g in study["groups"])
        found |= {"target": "target_dose", "effects": (shares * reached).tolist()}
    return found


def random_study(
    random: np.random.Generator, models: tuple[str, ...], options: tuple[str, ...]
) -> Study:
    """A study of some models with some of `OPTIONS` and `COMPARISONS`, in a random unit of dose."""
    unit = _spread(random, 1e-9, 1e9)
    groups = [random_group(random, model, "abcdefgh"[k], unit) for k, model in enumerate(models)]
    first, second, others = groups[0], groups[-1], len(groups) - 1
    study: Study = {"groups": groups, "space": [0.0, unit]}
    share = random.uniform(0.2, 0.8) if others else 1.0
    shares = [share, *((1 - share) / others for _ in range(others))]
    study["allocation"] = "optimal" if "allocation" in options else shares
    if "region" in options:
        start = random.uniform(0, 0.8)
        study["region"] = [unit * start, unit * random.uniform(start + 0.1, 1.3)]
    if "finite p" in options:
        study["p"] = _spread(random, 1, 300)
    if "doses" in options or "limits" in options:
        study["doses"] = [0.0, *(unit * np.linspace(0.1, 1, 23) ** 2)]
        del study["space"]
    elif "spaces" in options and "common" not in options:
        second["space"] = [unit * random.uniform(0, 0.02), unit * random.uniform(0.9, 1.2)]
    if "limits" in options:
        first["min_weights"] = [random.uniform(0, 0.4)] + [0.005] * 23
        second["max_weights"] = [1.0] + [random.uniform(0.06, 0.5)] * 23
    elif "fixed" in options and "common" not in options:
        second["design"] = {
            "points": [*(unit * np.linspace(0.02, 0.9, 12))],
            "weights": [*random.dirichlet([5] * 12)],
        }
    if "observed" in options:
        first["observed"] = {
            "points": [0.0, unit / 3, unit],
            "counts": [*random.integers(1, 40, 3).astype(float)],
        }
        study["n"] = 100
    if "shared" in options and all("e0" in group["parameters"] for group in study["groups"]):
        study["shared"] = ["e0"]
    if "common" in options and not (
        "allocation" in options and ("shared" in study or "n" in study)
    ):
        study["common_design"] = True
    for family in {"binomial", "poisson"} & set(options):
        for group in (first, second)[: 1 + (family == "binomial")]:
            group |= {"family": family, "sigma": 1.0}
    if "scenarios" in options:
        key, value = list(first["parameters"].items())[-1]
        study["scenarios"] = [
            {"set": {f"a.{key}": value * _spread(random, 1, 2)}, "weight": random.uniform(0.1, 1)}
            for _ in range(4)
        ]
    return study | _comparison(random, study, options, unit)


def _lower_bound(study: Study, solution: Any) -> float:
    information = plain.Information(study, solution.designs, solution.allocation)
    return information.lower_bound(solution.rho, solution.rho_by_contrast)


def refuted(study: Study, solution: Any) -> str | None:
    """What plain NumPy on a very fine mesh finds wrong with a solution, if anything."""
    value = plain.criterion(study, solution.designs, solution.allocation)
    if not abs(value / solution.value - 1) <= 1e-6:
        return f"the value is {value!r}, not {solution.value!r}"
    if "scenarios" in study or "min_weights" in study["groups"][0] or not solution.certified:
        return None
    lower = _lower_bound(study, solution)
    if "p" in study and lower / value < _SHARP:
        # For a finite p this bound magnifies a design's error p times. That of any design holds.
        lower = _lower_bound(study, cd.solve(solution.problem, "newton", tolerance=1e-9))
    return None if lower / value >= _SHARP else f"the bound is {lower / value!r}"


def kinds(count: int) -> list[tuple[tuple[str, str], tuple[str, ...]]]:
    """Models with options. Every option comes up in turn, with up to two others."""
    random = np.random.default_rng(1)
    return [
        (
            (MODELS[k % 10], str(random.choice(MODELS))),
            (OPTIONS[k % len(OPTIONS)], *random.choice(OPTIONS, k % 3)),
        )
        for k in range(4, count + 4)
    ]


def comparison_kinds(count: int) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
    """One to five groups with each of `COMPARISONS` and each option in turn; then narrow bells."""
    random, found = np.random.default_rng(2), []
    for k in range(count):
        comparison, size = COMPARISONS[k % 5], (3, 4, 2, 3, 5, 1, 3)[k % 7]
        rising = (*_WITH_PLATEAU, "loglinear", "exponential")
        suitable = {"potency": _WITH_PLATEAU, "target dose": rising}.get(comparison, MODELS)
        models = random.choice(suitable, 2).tolist()
        options = (comparison, OPTIONS[k % len(OPTIONS)], *random.choice(OPTIONS[:5], k // 10))
        found.append((tuple(models[j % 2] for j in range(size)), tuple(map(str, options))))
    bells = [(("bell", "linear"), ("none",)), (("bell", "emax", "emax"), ("log", "allocation"))]
    return found + bells[: count // 10]


def draws(options: tuple[str, ...]) -> int:
    """How many studies of a kind to draw: fewer where each takes long to solve and to check."""
    if {"scenarios", "limits"} & set(options):
        return 30
    return 100 if "finite p" in options else _DRAWS


def _attempt(study: Study) -> tuple[str, str | None]:
    """The status, and what is wrong with the result if anything."""
    try:
        solution = cd.solve(cd.Problem.from_dict(study))
    except cd.CurveDesignError:
        return "refused", None
    return solution.status, refuted(study, solution)


def tally(suite: Run, name: str, listed: list[Any], scale: float = 1) -> dict[str, Any]:
    """Solve studies of each kind with the default settings, and check each independently."""
    row = dict.fromkeys(("problems", "optimal", "uncertified", "refused", "refuted by NumPy"), 0)
    for number, (models, options) in enumerate(suite.track(listed)):
        for seed in range(int(scale * draws(options))):
            study = random_study(np.random.default_rng([number, seed]), models, options)
            status, fault = _attempt(study)
            row["problems"] += 1
            row[status] += 1
            which = f"Random problem {number} of {name}, seed {seed}"
            if status != "optimal":
                print(f"{which} is {status}.", flush=True)
            if fault:
                row["refuted by NumPy"] += 1
                suite.faults.append(f"{which}: {fault}")
    return {"kind": name} | row


def swept(suite: Run, number: int, models: tuple[str, ...], options: tuple[str, ...]) -> dict:
    """Sweep a study in waves, and check some rows against NumPy and against solving them alone."""
    random = np.random.default_rng([number, 0])
    study = random_study(random, models, tuple(each for each in options if each != "scenarios"))
    table = {}
    for group in study["groups"]:
        key, value = [x for x in group["parameters"].items() if x[0] != "scal"][-1]
        table[f"{group['name']}.{key}"] = value * random.uniform(0.7, 1.4, _SWEPT)
    found = cd.sweep(cd.Problem.from_dict(study), table)
    names = [group["name"] for group in study["groups"]]
    certified = found[found["status"] == "optimal"]
    for _, row in certified[::30].iterrows():
        own = plain.under(study, row)
        designs = [cd.Design(row[f"{name}.points"], row[f"{name}.weights"]) for name in names]
        value = plain.criterion(own, designs, np.array([row[f"{name}.share"] for name in names]))
        best = cd.solve(cd.Problem.from_dict(own)).value
        if abs(value / row["value"] - 1) > 1e-6 or value * row["efficiency_bound"] > best * (
            1 + 1e-8
        ):
            suite.faults.append(f"Sweep {number} of {models} with {options}: row {row.name}")
    return {"models": ", ".join(models), "options": ", ".join(options), "certified": len(certified)}


def run(suite: Run) -> None:
    """Two curves, and any comparison; in a quick run, one kind of each."""
    listed = {
        "two curves": kinds(1 if suite.quick else _KINDS),
        "any comparison": comparison_kinds(1 if suite.quick else _COMPARISON_KINDS),
    }
    with quick_compilation():
        rows = [tally(suite, *each, 0.1 if suite.quick else 1) for each in listed.items()]
        suite.table("Random problems", rows)
        if not suite.quick:
            every = enumerate([*kinds(len(OPTIONS)), *comparison_kinds(10)])
            rows = [swept(suite, number, *kind) for number, kind in suite.track(list(every))]
            suite.table(f"Random studies, swept over {_SWEPT} rows", rows)
