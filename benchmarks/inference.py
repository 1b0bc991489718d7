"""Refits against SciPy, the error rates of the band and the tests, and whole analyses."""

import functools
import tempfile
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import least_squares, leastsq, minimize
from scipy.special import expit, rel_entr

import curvedesign_jax as cd

from .harness import Run, race, study_of, whole_process, with_noise

_DOSES = np.array([0, 0.05, 0.2, 0.6, 1])
_ONES = np.ones(_DOSES.size)
_TRIALS = 100
_LIMITS = {"ed50": (0.001, 1.5)}


def _scipy_refit(means: np.ndarray) -> float:
    """MINPACK from the generating values, with an analytic Jacobian; bounded only if it must be."""

    def residuals(q: np.ndarray) -> np.ndarray:
        return q[0] + q[1] * _DOSES / (q[2] + _DOSES) - means

    def columns(q: np.ndarray) -> np.ndarray:
        shape = _DOSES / (q[2] + _DOSES)
        return np.array([_ONES, shape, -q[1] * shape / (q[2] + _DOSES)])

    start = [0.2, 0.7, 0.2]
    lower, upper = _LIMITS["ed50"]
    q = leastsq(residuals, start, Dfun=columns, col_deriv=True, full_output=True)[0]
    if not lower <= q[2] <= upper:
        bounds = ([-np.inf, -np.inf, lower], [np.inf, np.inf, upper])
        q = least_squares(residuals, start, lambda q: columns(q).T, bounds).x
    return (residuals(q) ** 2).sum()


def _scipy_binomial(events: np.ndarray) -> float:
    """The deviance by Fisher scoring from the generating values; by L-BFGS-B where that fails."""

    def at(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = _DOSES / (q[2] + _DOSES)
        return q[0] + q[1] * shape, np.array([_ONES, shape, -q[1] * shape / (q[2] + _DOSES)])

    def loss(q: np.ndarray) -> tuple[float, np.ndarray]:
        logit, rows = at(q)
        value = _TRIALS * np.logaddexp(0, logit).sum() - events @ logit
        return value, rows @ (_TRIALS * expit(logit) - events)

    start = q = np.array([-1.5, 3, 0.2])
    lower, upper = _LIMITS["ed50"]
    for _ in range(20):
        logit, rows = at(q)
        chance = expit(logit)
        score = rows @ (events - _TRIALS * chance)
        step = np.linalg.solve(rows * (_TRIALS * chance * (1 - chance)) @ rows.T, score)
        q = q + step
        if step @ score < 1e-8 or not lower <= q[2] <= upper:
            break
    if step @ score >= 1e-8:
        bounds = [(None, None), (None, None), (lower, upper)]
        q = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B").x
    expected = _TRIALS * expit(at(q)[0])
    return 2 * (rel_entr(events, expected) + rel_entr(_TRIALS - events, _TRIALS - expected)).sum()


def _refits(suite: Run) -> None:
    random, shape, rows = np.random.default_rng(0), _DOSES / (0.2 + _DOSES), []
    errors = random.normal(size=(10_240, 5))
    cases = {
        "normal, noise 0.05": (0.2 + 0.7 * shape + 0.05 * errors, _scipy_refit, {}),
        "normal, noise 0.33": (0.2 + 0.7 * shape + 0.33 * errors, _scipy_refit, {}),
        "binomial": (
            random.binomial(_TRIALS, expit(3 * shape - 1.5), errors.shape),
            _scipy_binomial,
            {"family": "binomial", "total": _TRIALS},
        ),
    }
    for name, (sets, peer, options) in cases.items():
        fit = functools.partial(cd.fit, "emax", _DOSES, sets, limits=_LIMITS, **options)
        work = {
            "ours": lambda fit=fit: fit().rss,
            "scipy": lambda y=sets, f=peer: [*map(f, y[:100])],
        }
        times, excess = race(work, 3), work["ours"]()[:100] / work["scipy"]() - 1
        ours, theirs = times["ours"][1] / len(sets), times["scipy"][1] / 100
        rows.append(
            {"response": name, "µs a fit": 1e6 * ours, "SciPy, µs": 1e6 * theirs}
            | {"times faster": theirs / ours, "worst excess in deviance": excess.max()}
        )
    suite.table("Emax refits", rows)
    suite.faults += [f"Refits: {row}" for row in rows if row["worst excess in deviance"] > 1e-6]


def _traced_fits(suite: Run) -> None:
    errors = np.random.default_rng(0).normal(size=(10_240, 5))
    rows = []
    with jax.enable_x64(True):
        traced = jax.jit(jax.vmap(lambda y: cd.fit("emax", _DOSES, y).rss))
        for noise in (0.05, 0.33):
            sets = 0.2 + 0.7 * _DOSES / (0.2 + _DOSES) + noise * errors
            work = {"matrix": lambda y=sets: cd.fit("emax", _DOSES, y).rss}
            times = race(work | {"traced": functools.partial(traced, sets)})
            row = {"noise": noise} | {f"{key}, ms": 1e3 * warm for key, (_, warm) in times.items()}
            rows.append(row | {"share of the rate": times["matrix"][1] / times["traced"][1]})
    suite.table("10,240 Emax fits: jit(vmap(fit)) against the fit of a matrix", rows)


def _error_rates(suite: Run) -> None:
    rows = []
    curves = {
        "emax/exponential": ("emax", "exponential"),
        "emax/emax": ("emax", ("emax", {"e0": 0.2, "emax": 0.7, "ed50": 0.4})),
    }
    for name, pair in suite.track(list(curves.items())):
        problem = cd.Problem.from_dict(with_noise(study_of(*pair), 0.1))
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


def _coverage(suite: Run) -> None:
    def groups(e0: float, emax: float, **options: Any) -> list[cd.Group]:
        return [cd.Group(cd.models.emax(e0, emax, ed50), **options) for ed50 in (0.1, 0.2, 0.3)]

    cases = {
        "three normal groups, all pairs": (groups(0.2, 0.7, sigma=0.05), 450, {"compare": "pairs"}),
        "potency ratios at two levels": (
            groups(0.2, 0.7, sigma=0.05),
            450,
            {"target": "potency", "levels": [0.5, 0.8]},
        ),
        "two binomial groups": (groups(-1.5, 3, family="binomial")[:2], 10_000, {}),
    }
    rows = []
    for name, (own, n, options) in suite.track(list(cases.items())):
        problem = cd.Problem(own, space=(0, 1), **options)
        found = cd.simulate(problem, cd.standard_design(), n, trials=4000, replicates=99)
        rows.append({"study": name, "n": n, "coverage, %": 100 * found.coverage})
    suite.table("Simultaneous 95% bands and intervals: 4,000 trials", rows)
    suite.faults += [f"Coverage: {row}" for row in rows if not 94 <= row["coverage, %"] <= 96.5]


def _plate(compounds: int) -> pd.DataFrame:
    """Twelve doses in duplicate for each compound."""
    random, dose = (
        np.random.default_rng(0),
        np.tile(np.repeat([0, *3.0 ** np.arange(11)], 2), compounds),
    )
    ed50 = np.repeat(np.geomspace(30, 1000, compounds), 24)
    y = 100 - 95 / (1 + (ed50 / (dose + 1e-30)) ** 1.2) + 4 * random.normal(size=dose.size)
    return pd.DataFrame({"arm": np.repeat(np.arange(compounds), 24), "dose": dose, "y": y})


def _by_groups(suite: Run) -> None:
    columns = {"group": "arm", "dose": "dose", "response": "y", "models": "sigmoid_emax"}
    work = {
        count: lambda count=count: cd.analyze(_plate(count), **columns, target="potency").seed
        for count in (4, 16, 64)
    }
    rows = [
        {"groups": count, "s": warm, "ms a group": 1e3 * warm / count}
        for count, (_, warm) in race(work, 1).items()
    ]
    suite.table("An analysis of potency, with its bootstrap, after compilation", rows)


def analyze_command(name: str, table: pd.DataFrame, *options: str) -> dict[str, Any]:
    """The row of the whole command, for a table with the columns arm, dose and y."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/data.csv", index=False)
        line = f"-m curvedesign_jax analyze {folder}/data.csv --group arm --dose dose --response y"
        return whole_process(name, *line.split(), *options)


def _commands(suite: Run) -> None:
    random = np.random.default_rng(0)
    dose = random.choice(_DOSES, 10**6)
    y = dose / (0.2 + dose) + random.normal(size=dose.size)
    large = pd.DataFrame({"arm": random.choice(["a", "b"], dose.size), "dose": dose, "y": y})
    sigmoid = ("--models", "sigmoid_emax")
    rows = [
        analyze_command("384 wells, 16 potencies", _plate(16), *sigmoid, "--target", "potency"),
        analyze_command("384 wells, 16 curves", _plate(16), *sigmoid, "--margin", "20"),
        analyze_command("a million rows", large, "--models", "emax", "--margin", "0.1"),
    ]
    suite.table("The analyze command, with no cache", rows)


def run(suite: Run) -> None:
    """All of these; in a quick run, the refits."""
    for part in (_refits, _traced_fits, _error_rates, _coverage, _by_groups, _commands)[
        : 1 if suite.quick else None
    ]:
        part(suite)
