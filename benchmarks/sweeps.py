"""Sweeps against the fastest peer looped on every core, and the machine's float64 peak."""

import concurrent.futures
import multiprocessing
import os
import tempfile
import time
from unittest import mock

import numpy as np

import curvedesign_jax as cd

from . import plain
from .harness import Run, process, seconds, study_of
from .speed import exact_peers

_STUDY = study_of("emax", "exponential")
_SIGMOID = ("sigmoid_emax", {"e0": 0.0, "emax": 1.0, "ed50": 0.4, "hill": 3.0})


def _table(ranges: dict[str, tuple[float, float]], rows: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {path: random.uniform(*ends, rows) for path, ends in ranges.items()}


def _loop(peer: str, table: dict[str, np.ndarray]) -> float:
    """One process's rate, without its imports and its starting designs."""
    work = [
        exact_peers(plain.under(_STUDY, dict(zip(table, row, strict=True))))[peer]
        for row in zip(*table.values(), strict=True)
    ]
    work[0]()
    return len(work) / sum(map(seconds, work))


def _peer_rates(table: dict[str, np.ndarray], peers: tuple[str, ...]) -> dict[str, float]:
    cores, context = os.cpu_count() or 1, multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
        concurrent.futures.ProcessPoolExecutor(cores, context) as pool,
    ):
        return {peer: sum(pool.map(_loop, [peer] * cores, [table] * cores)) for peer in peers}


def _rate(name: str, study: plain.Study, ranges: dict[str, tuple[float, float]], rows: int) -> dict:
    problem, table = cd.Problem.from_dict(study), _table(ranges, rows)
    first = seconds(lambda: cd.sweep(problem, _table(ranges, min(rows, 10_000))).size)
    start = time.perf_counter()
    found = cd.sweep(problem, table)
    rate = rows / (time.perf_counter() - start)
    return {
        "sweep": name,
        "rows": rows,
        "certified": int((found["status"] == "optimal").sum()),
        "warm-up, s": first,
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
    ranges = {"a.ed50": (0.05, 0.8), "b.delta": (0.15, 1.0)}
    rows = [_rate("emax/exponential", _STUDY, ranges, 2000 if suite.quick else 100_000)]
    rates = _peer_rates(
        _table(ranges, 10 if suite.quick else 60), ("slsqp",) if suite.quick else ("slsqp", "cvxpy")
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
        rows.append(_rate("sigmoid/sigmoid", study_of(_SIGMOID, _SIGMOID), ranges, 20_000))
    suite.table("Sweeps", rows)
    suite.table("The peers, looped on every core", ratios)
    if not suite.quick:
        _on_disk(suite)
        matrix = np.ones((3000, 3000))
        peak = 2 * len(matrix) ** 3 / min(seconds(lambda: matrix @ matrix) for _ in range(3))
        suite.table("The float64 peak, by a large matrix product", [{"GFLOP/s": peak / 1e9}])
