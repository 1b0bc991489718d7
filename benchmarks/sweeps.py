"""Sweeps against the fastest peer looped on every core."""

import concurrent.futures
import functools
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import curvedesign_jax as cd

from . import peers, plain
from .harness import Run, process, seconds, study_of
from .speed import SIGMOID, exact_peers

STUDY = study_of("emax", "exponential")
RANGES = {"a.ed50": (0.05, 0.8), "b.delta": (0.15, 1.0)}
_CHAINED = "slsqp from a neighbour's optimum"
# About the step, in each parameter, between neighbours among 100,000 rows.
_SPACING = 0.0015


def _table(ranges: dict[str, tuple[float, float]], rows: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {path: random.uniform(*ends, rows) for path, ends in ranges.items()}


def _ready(peer: str, settings: dict[str, float]) -> Callable[[], Any]:
    """A peer's work on one row, with its starting designs found."""
    study = plain.under(STUDY, settings)
    if peer != _CHAINED:
        return exact_peers(study)[peer]
    beside = {path: value + _SPACING for path, value in settings.items()}
    return functools.partial(peers.slsqp, study, _ready("slsqp", beside)())


def _loop(peer: str, table: dict[str, np.ndarray]) -> float:
    """One process's rate, without its imports and its starting designs."""
    work = [
        _ready(peer, dict(zip(table, row, strict=True)))
        for row in zip(*table.values(), strict=True)
    ]
    work[0]()
    return len(work) / sum(map(seconds, work))


def _peer_rates(table: dict[str, np.ndarray], names: tuple[str, ...]) -> dict[str, float]:
    cores, context = os.cpu_count() or 1, multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
        concurrent.futures.ProcessPoolExecutor(cores, context) as pool,
    ):
        return {peer: sum(pool.map(_loop, [peer] * cores, [table] * cores)) for peer in names}


def _rate(name: str, study: plain.Study, ranges: dict[str, tuple[float, float]], rows: int) -> dict:
    problem, table = cd.Problem.from_dict(study), _table(ranges, rows)
    first = seconds(lambda: cd.sweep(problem, table).size)
    start = time.perf_counter()
    found = cd.sweep(problem, table)
    rate = rows / (time.perf_counter() - start)
    return {
        "sweep": name,
        "rows": rows,
        "certified": int((found["status"] == "optimal").sum()),
        "first call, s": first,
        "rows a second": round(rate),
    }


def _on_disk(suite: Run) -> None:
    rows = []
    for count in suite.track((100, 1000)):
        with tempfile.TemporaryDirectory() as folder:
            axes = (
                "--grid",
                f"weekly.ed50=0.05:0.8:{count}",
                "--grid",
                "monthly.delta=0.15:1:1000",
            )
            elapsed, peak = process(
                "-m",
                "curvedesign_jax",
                "sweep",
                "emax_exponential",
                *axes,
                "--folder",
                f"{folder}/chunks",
                "-o",
                f"{folder}/all.parquet",
            )
        rows.append({"rows": 1000 * count, "s, with compilation": elapsed, "MB": peak})
    suite.table("The sweep command, writing to disk", rows)


def run(suite: Run) -> None:
    """The rate and the share certified; in the full run also sigmoids and a million rows."""
    rows = [_rate("emax/exponential", STUDY, RANGES, 2000 if suite.quick else 100_000)]
    rates = _peer_rates(
        _table(RANGES, 10 if suite.quick else 60),
        ("slsqp", _CHAINED, "cvxpy")[: 1 if suite.quick else None],
    )
    ratios = [
        {
            "peer": peer,
            "rows a second": rate,
            "the sweep is faster by": rows[0]["rows a second"] / rate,
        }
        for peer, rate in rates.items()
    ]
    if rows[0]["certified"] < rows[0]["rows"]:
        suite.faults.append(f"The sweep left rows uncertified: {rows[0]}")
    if not suite.quick:
        ranges = {
            f"{name}.{key}": ends
            for name in "ab"
            for key, ends in (("hill", (0.6, 8.0)), ("ed50", (0.05, 0.8)))
        }
        rows.append(_rate("sigmoid/sigmoid", study_of(SIGMOID, SIGMOID), ranges, 20_000))
    suite.table("Sweeps", rows)
    suite.table("The peers, looped on every core", ratios)
    if not suite.quick:
        _on_disk(suite)
