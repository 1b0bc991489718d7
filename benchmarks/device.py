"""Check every kind of work on the device that JAX finds, and measure its rates.

The right values are closed forms, and the reference cases that SciPy and cvxpy solved. Sampled rows
of each sweep are also worked out again in plain NumPy. Nothing here needs an optional package but
diffrax, so that it runs from a checkout on a machine with only JAX's usual company.
"""

import functools
import itertools
import json
import math
import statistics
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import curvedesign_jax as cd
from curvedesign_jax._runtime.devices import as_gpu, platform, usable_devices

from . import plain
from .harness import Run, seconds, written_as
from .sweeps import RANGES, random_table

_REFERENCES = Path(__file__).parents[1] / "tests" / "reference"
# A certified value is within this share of the optimum.
_CERTIFIED = 1e-6
# The criterion is flat at its optimum, so a certified design is right to about the root of that.
_DESIGN = 1e-2
_DERIVATIVE = 1e-4
_ESTIMATE = 1e-5
# How many rows of a sweep hold the reference case's own guess, and how many NumPy checks.
_CHECKED_ROWS = 8


class Work(NamedTuple):
    """A call to time, which does `count` of its `unit`. `check` raises if its result is wrong."""

    unit: str
    count: int
    call: Callable[[], Any]
    check: Callable[[Any], None]


class Counts(NamedTuple):
    """The size of a case in a quick run, in a full one on a CPU, and in a full one on a GPU."""

    quick: int
    cpu: int
    gpu: int


def _reference(file: str, name: str) -> tuple[plain.Study, list[float]]:
    """A stored study, and the range in which its optimal value lies."""
    cases = json.loads((_REFERENCES / f"{file}.json").read_text())
    case = next(each for each in cases if each["name"] == name)
    return case["study"], case["optimum_between"]


def _check_optimum(values: Any, between: list[float]) -> None:
    lower, upper = between
    if not np.all((lower * (1 - _CERTIFIED) <= values) & (values <= upper * (1 + _CERTIFIED))):
        raise AssertionError(f"{np.asarray(values)} is not between {lower} and {upper}")


def _check_statuses(statuses: Any) -> None:
    if (counts := pd.Series(statuses).value_counts().to_dict()).keys() != {"optimal"}:
        raise AssertionError(f"not all are certified: {counts}")


def _swarm(count: int) -> Work:
    study, between = _reference("paper", "table2 emax/exponential")
    problem = cd.Problem.from_dict(study)

    def check(solutions: list[cd.Solution]) -> None:
        _check_statuses([each.status for each in solutions])
        _check_optimum(np.array([each.value for each in solutions]), between)

    return Work("solves", count, lambda: [cd.solve(problem, key=k) for k in range(count)], check)


def _gradient(count: int, *, x64: bool = True, sharded: bool = False) -> Work:
    """Two equal Emax curves have equal weights at the doses 0, ed50 / (2 ed50 + 1) and 1.

    A `sharded` batch is split over all devices, of which there may be just one.
    """

    def mean_dose(ed50: jax.Array) -> jax.Array:
        group = cd.Group(cd.models.emax(0.2, 0.7, ed50))
        design = cd.solve(cd.Problem([group, group], space=(0, 1))).designs[0]
        return design.points @ design.weights

    slopes = jax.jit(jax.vmap(jax.grad(mean_dose)))
    count += -count % jax.device_count()
    ed50 = np.linspace(0.05, 0.8, count)

    def call() -> np.ndarray:
        with jax.enable_x64(x64):
            if not sharded:
                return np.asarray(slopes(ed50))
            with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("devices",))):
                return np.asarray(slopes(jax.device_put(ed50, jax.P("devices"))))

    def check(found: np.ndarray) -> None:
        np.testing.assert_allclose(found, 1 / (3 * (2 * ed50 + 1) ** 2), _DERIVATIVE)

    return Work("gradients", count, call, check)


def _fit(count: int) -> Work:
    """Noise that is orthogonal to the curve's gradients leaves the estimates at the true values."""
    doses = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 1])
    random = np.random.default_rng(0)
    ed50 = random.uniform(0.05, 0.5, (count, 1))
    shape = doses / (ed50 + doses)
    basis = np.linalg.qr(np.stack([np.ones_like(shape), shape, shape / (ed50 + doses)], -1)).Q
    noise = random.normal(0, 0.02, (count, doses.size, 1))
    responses = 0.2 + 0.7 * shape + (noise - basis @ (basis.mT @ noise))[..., 0]

    def check(found: dict[str, np.ndarray]) -> None:
        for name, right in {"e0": 0.2, "emax": 0.7, "ed50": ed50[:, 0]}.items():
            np.testing.assert_allclose(found[name], right, _ESTIMATE, err_msg=name)

    return Work("fits", count, lambda: cd.fit("emax", doses, responses).parameters, check)


def _sweep(
    file: str,
    name: str,
    count: int,
    ranges: dict[str, tuple[float, float]] = RANGES,
    form: str | None = None,
) -> Work:
    """A sweep around a reference case, whose own guess is in some of its rows."""
    study, between = _reference(file, name)
    problem = cd.Problem.from_dict(study) if form is None else written_as(form)
    table = random_table(ranges, count)
    own_rows = np.linspace(0, count - 1, _CHECKED_ROWS).astype(int)
    for group in study["groups"]:
        for key, guess in group["parameters"].items():
            if (path := f"{group['name']}.{key}") in table:
                table[path][own_rows] = guess

    def check(found: pd.DataFrame) -> None:
        _check_statuses(found["status"])
        _check_optimum(found["value"].to_numpy()[own_rows], between)
        for _, row in found.iloc[own_rows - 1].iterrows():
            designs = [cd.Design(row[f"{each}.points"], row[f"{each}.weights"]) for each in "ab"]
            own_study = study | {"groups": plain.under(study, row)["groups"]}
            right = plain.criterion(own_study, designs)
            np.testing.assert_allclose(row["value"], right, _CERTIFIED)

    return Work("rows", count, lambda: cd.sweep(problem, table), check)


def _scenarios(count: int) -> Work:
    # The scenarios set the curves' shapes, and so the rows vary what is left.
    ranges = {"a.emax": (0.3, 1.5), "b.scale": (0.01, 0.1)}
    return _sweep("trials", "average over scenarios", count, ranges)


def _diffrax(count: int) -> Work:
    """An exponential decay has the value 2, with half of its weight at each of 0 and 1 / rate."""
    import diffrax

    def remaining(t: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
        term = diffrax.ODETerm(lambda _, y, rate: -rate * y)
        solver = diffrax.Tsit5()
        solved = diffrax.diffeqsolve(
            term, solver, 0.0, t, 0.05, p["start"], p["rate"], max_steps=32
        )
        return solved.ys[0]

    group = cd.Group(cd.Model(remaining, {"start": 1.0, "rate": 4.0}), name="a")
    problem = cd.Problem([group], space=(0, 1))
    rates = np.linspace(2, 5, count)

    def check(found: pd.DataFrame) -> None:
        _check_statuses(found["status"])
        _check_optimum(found["value"].to_numpy(), [2, 2])
        mean_doses = list(map(np.dot, found["a.points"], found["a.weights"]))
        np.testing.assert_allclose(mean_doses, 0.5 / rates, _DESIGN)

    return Work("rows", count, lambda: cd.sweep(problem, {"a.rate": rates}), check)


def _arms(count: int) -> Work:
    """Five visits out of forty times, and of as many later ones as give at least `count` arms.

    Those come after the drug has gone, and so leave the optimum as it is.
    """
    study, between = _reference("arms", "five of forty times")
    times = study["doses"]["time"]
    added = next(k for k in itertools.count() if math.comb(len(times) + k, 5) >= count)
    doses = study["doses"] | {"time": times + [2000 + k for k in range(added)]}
    problem = cd.Problem.from_dict(study | {"doses": doses})

    def check(solution: cd.Solution) -> None:
        _check_statuses([solution.status])
        _check_optimum(solution.value, between)

    return Work("arms", math.comb(len(times) + added, 5), lambda: cd.solve(problem), check)


_PAPER = functools.partial(_sweep, "paper", "table2 emax/exponential")
# From 500 rows a sweep starts from seeds, which a quick run must do too.
CASES: dict[str, tuple[Callable[[int], Work], Counts]] = {
    "swarm": (_swarm, Counts(1, 5, 5)),
    "gradient": (_gradient, Counts(8, 512, 4096)),
    "float32": (functools.partial(_gradient, x64=False), Counts(8, 512, 4096)),
    "sharded": (functools.partial(_gradient, x64=False, sharded=True), Counts(8, 512, 4096)),
    "fit": (_fit, Counts(500, 100_000, 100_000)),
    "built-in": (_PAPER, Counts(600, 100_000, 1_000_000)),
    "formula": (functools.partial(_PAPER, form="formulas"), Counts(600, 20_000, 100_000)),
    "dose-list": (functools.partial(_sweep, "trials", "dose list"), Counts(600, 20_000, 100_000)),
    "finite-p": (
        functools.partial(_sweep, "paper", "p=2 emax/exponential"),
        Counts(16, 5000, 16_000),
    ),
    "scenarios": (_scenarios, Counts(16, 5000, 16_000)),
    "diffrax": (_diffrax, Counts(4, 64, 256)),
    "arms": (_arms, Counts(700_000, 2_000_000, 9_000_000)),
}


def _measure(work: Work, warm_calls: int) -> dict[str, Any]:
    """The figures of some work. Every call's result is checked."""
    times = []
    for _ in range(1 + warm_calls):
        results: list[Any] = []
        times.append(seconds(lambda results=results: results.append(work.call())))
        work.check(results.pop())
    rate = work.count / statistics.median(times[1:])
    return {"work": f"{work.count:,} {work.unit}", "first call, s": times[0], "a second": rate}


def run(suite: Run) -> None:
    """Each case is shown and stored as it ends. One that fails does not stop the others."""
    devices = usable_devices()
    path = "GPU" if as_gpu() else "CPU"
    title = f"{len(devices)} x {devices[0].device_kind}, the {path}'s path, JAX {jax.__version__}"
    rows = suite.tables[title] = []
    for name in suite.cases or CASES:
        make, counts = CASES[name]
        count = counts.quick if suite.quick else counts.cpu if platform() == "cpu" else counts.gpu
        try:
            row = _measure(make(count), 1 if suite.quick else 3)
        except Exception as error:
            traceback.print_exc()
            suite.faults.append(f"{name}: {type(error).__name__}: {error}")
        else:
            rows.append({"case": name} | row)
            line = (
                "{case}: right. {work}, first call {first call, s:.1f} s, {a second:,.1f} a second"
            )
            print(line.format_map(rows[-1]), flush=True)
        suite.save()
    if rows:
        suite.table(title, rows)
