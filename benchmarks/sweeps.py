"""Sweeps, for every kind of model and study, against the fastest peer looped on every core."""

import concurrent.futures
import functools
import multiprocessing
import os
import statistics
import tempfile
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import curvedesign_jax as cd

from . import peers, plain
from .groups import DOSES, regions
from .harness import Run, alone, import_seconds, race, seconds, study_of, whole_process, written_as
from .speed import SIGMOID, exact_peers

STUDY = study_of("emax", "exponential")
RANGES = {"a.ed50": (0.05, 0.8), "b.delta": (0.15, 1.0)}
_FORMS = ("built-in", "formulas", "functions")
_SIGMOID_RANGES = {
    f"{name}.{key}": ends
    for name in "ab"
    for key, ends in (("hill", (0.6, 8)), ("ed50", (0.05, 0.8)))
}
_LIMITED = regions(2, doses=DOSES, shared=["e0"])
_LIMITED["groups"][0]["min_weights"] = [0.2] + [0.02] * 7
_LIMITED["groups"][1]["max_weights"] = [1] * 7 + [0.25]
TRIALS = {
    "limits and a shared placebo": _LIMITED,
    "three groups": regions(3, doses=DOSES),
    "potency": regions(2, doses=DOSES, target="potency"),
}
_TRIAL_RANGES = {"g0.ed50": (0.05, 0.8), "g1.ed50": (0.05, 0.8)}
_SIX = {"a.e0": (0, 1), "a.emax": (0.3, 1.5), "b.base": (0, 1), "b.scale": (0.01, 0.1)} | RANGES
_GUESSES = [{"set": {"a.ed50": ed50}} for ed50 in (0.1, 0.2, 0.4)]
_OTHERS = {
    "two sigmoids": (study_of(SIGMOID, SIGMOID), _SIGMOID_RANGES),
    "p = 2": (STUDY | {"p": 2}, RANGES),
    "six numbers": (STUDY, _SIX),
    "three scenarios": (STUDY | {"scenarios": _GUESSES}, {"a.sigma": (1, 2), "b.delta": (0.15, 1)}),
}
_CHAINED = "slsqp from a neighbour's optimum"
# About the step, in each parameter, between neighbours among 100,000 rows.
_SPACING = 0.0015


def random_table(ranges: dict[str, tuple[float, float]], rows: int) -> dict[str, np.ndarray]:
    """Rows drawn evenly from these ranges, the same in every run."""
    random = np.random.default_rng(0)
    return {path: random.uniform(*ends, rows) for path, ends in ranges.items()}


def _settings(table: dict[str, np.ndarray]) -> list[dict[str, float]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _ready(peer: str, settings: dict[str, float]) -> Callable[[], Any]:
    """A peer's work on one row, with its starting designs found."""
    study = plain.under(STUDY, settings)
    if peer != _CHAINED:
        return exact_peers(study)[peer]
    beside = {path: value + _SPACING for path, value in settings.items()}
    return functools.partial(peers.slsqp, study, _ready("slsqp", beside)())


def _loop(peer: str, rows: int) -> float:
    """One process's rate, without its imports and its starting designs."""
    work = [_ready(peer, settings) for settings in _settings(random_table(RANGES, rows))]
    work[0]()
    return len(work) / sum(map(seconds, work))


def _cvxpy_loop(name: str, optimum: float) -> float:
    """The rate of a trial's compiled program, without working out its matrices."""
    program, times = peers.list_program(TRIALS[name], optimum), []
    for settings in _settings(random_table(_TRIAL_RANGES, 100)):
        program.load(plain.under(TRIALS[name], settings))
        times.append(seconds(program.solve))
    return len(times) / sum(times)


def _on_every_core(loop: Callable[..., float], *arguments: Any) -> float:
    cores, context = os.cpu_count() or 1, multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
        concurrent.futures.ProcessPoolExecutor(cores, context) as pool,
    ):
        return sum(pool.map(loop, *([each] * cores for each in arguments)))


def _concentration(t: Any, p: Any) -> Any:
    """The response of a saturable elimination after a dose t, by 32 Runge-Kutta steps."""

    def slope(y: Any) -> Any:
        return -p["vmax"] * y / (p["km"] + y)

    def step(y: Any, _: None) -> tuple[Any, None]:
        first = slope(y)
        second = slope(y + first / 64)
        third = slope(y + second / 64)
        return y + (first + 2 * second + 2 * third + slope(y + third / 32)) / 192, None

    return p["e0"] + jax.lax.scan(step, jnp.asarray(t, float), length=32)[0]


def _case(name: str) -> tuple[cd.Problem, dict[str, tuple[float, float]]]:
    if name in TRIALS:
        return cd.Problem.from_dict(TRIALS[name]), _TRIAL_RANGES
    if name in _OTHERS:
        return cd.Problem.from_dict(_OTHERS[name][0]), _OTHERS[name][1]
    if name == "an ODE":
        model = cd.Model(_concentration, {"e0": 0, "vmax": 0.5, "km": 0.2})
        groups = [cd.Group(model, name=name) for name in "ab"]
        return cd.Problem(groups, space=(0, 1)), {"a.km": (0.1, 0.8), "b.km": (0.1, 0.8)}
    return written_as(name), RANGES


def _row(name: str, rows: int, certified: Callable[[], Any]) -> dict[str, Any]:
    counts: list[int] = []
    first, *warm = (seconds(lambda: counts.append(int(certified()))) for _ in range(4))
    rate = round(rows / statistics.median(warm))
    figures = {"rows": rows, "certified": min(counts), "first call, s": first}
    return {"sweep": name, "JAX": jax.__version__} | figures | {"rows a second": rate}


def swept(name: str, rows: int) -> dict[str, Any]:
    """The figures of one sweep."""
    problem, ranges = _case(name)
    table = random_table(ranges, rows)
    return _row(name, rows, lambda: (cd.sweep(problem, table)["status"] == "optimal").sum())


def _users_vmap(rows: int) -> Callable[[], Any]:
    """A user's own `jit(vmap(solve))` on the sweep's rows, which counts the certified ones."""
    jax.config.update("jax_enable_x64", True)

    def solve(ed50: Any, delta: Any) -> Any:
        curves = cd.models.emax(0.2, 0.7, ed50), cd.models.exponential(0.183, 0.017, delta)
        return cd.solve(cd.Problem([cd.Group(m, 1.478) for m in curves], space=(0, 1)))

    work, table = jax.jit(jax.vmap(solve)), random_table(RANGES, rows)
    return lambda: work(*table.values()).certified.sum()


def vmapped(rows: int) -> dict[str, Any]:
    """The figures of a user's `jit(vmap(solve))`."""
    return _row("jit(vmap(solve))", rows, _users_vmap(rows))


def in_turns(rows: int) -> dict[str, Any]:
    """Each way's share of the built-in models' rate. Taking turns, they share any noise."""
    table = random_table(RANGES, rows)
    work = {form: lambda form=form: len(cd.sweep(written_as(form), table)) for form in _FORMS}
    problem = cd.Problem.from_dict(STUDY)
    designs = cd.solve(problem).designs
    work["scoring alone"] = lambda: len(cd.sweep(problem, table, designs=designs, optimise=False))
    times = race(work | {"vmap": _users_vmap(rows // 10)})
    shares = {name: times["built-in"][1] / warm for name, (_, warm) in times.items()}
    return shares | {"vmap": shares["vmap"] / 10}


def _every_model(suite: Run) -> list[dict[str, Any]]:
    if suite.quick:
        return [swept("built-in", 2000)]
    cases = [(name, 100_000) for name in _FORMS] + [(name, 20_000) for name in _OTHERS]
    cases += [("built-in", 1000), ("an ODE", 1000)]
    rows = [alone(swept, *case) for case in suite.track(cases)] + [alone(vmapped, 10_000)]
    if suite.other_python:
        rows.append(alone(swept, *cases[0], python=suite.other_python))
    suite.table("Shares of the built-in models' rate", [alone(in_turns, 100_000)])
    unit = import_seconds()
    return [row | {"first call, imports": row["first call, s"] / unit} for row in rows]


def _real_trials(suite: Run) -> list[dict[str, Any]]:
    rows = []
    for name, study in suite.track(list(TRIALS.items())):
        row = alone(swept, name, 50_000)
        peer = _on_every_core(_cvxpy_loop, name, float(cd.solve(cd.Problem.from_dict(study)).value))
        rows.append(row | {"cvxpy": peer, "times faster": row["rows a second"] / peer})
    suite.table("Sweeps of real trials, against cvxpy compiled once and looped on every core", rows)
    return rows


def _on_disk(suite: Run) -> None:
    with tempfile.TemporaryDirectory() as folder:
        line = (
            "-m curvedesign_jax sweep emax_exponential --grid weekly.ed50=0.05:0.8:1000 --grid "
            f"monthly.delta=0.15:1:1000 --folder {folder}/chunks -o {folder}/all.parquet"
        )
        row = whole_process("a million rows", *line.split())
    suite.table("The sweep command, writing to disk", [row])


def run(suite: Run) -> None:
    """The rates and the share certified; in a quick run, one short sweep against one peer."""
    suite.table("Sweeps", rows := _every_model(suite))
    ratios = []
    for peer in ("slsqp", _CHAINED, "cvxpy")[: 1 if suite.quick else None]:
        rate = _on_every_core(_loop, peer, 10 if suite.quick else 60)
        faster = rows[0]["rows a second"] / rate
        ratios.append({"peer": peer, "rows a second": rate, "the sweep is faster by": faster})
    suite.table("The peers, looped on every core", ratios)
    if not suite.quick:
        rows = rows + _real_trials(suite)
        _on_disk(suite)
    suite.faults += [f"Uncertified rows: {row}" for row in rows if row["certified"] < row["rows"]]
