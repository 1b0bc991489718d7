"""The time to a first answer: whole processes, with and without the cache, beside SciPy's."""

import compileall
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from .harness import Run, study_of
from .speed import SIGMOID

_CHECKOUT = Path(__file__).parents[1]
_ROUNDS = 3
_EXAMPLE = study_of("emax", "exponential")
_IMPORTS = "import sys, numpy as np, curvedesign_jax as cd\n"
_PROBLEM = f"{_IMPORTS}problem = cd.Problem.from_dict({_EXAMPLE})\n"
_GRADIENT = f"""{_IMPORTS}import jax
jax.config.update("jax_enable_x64", True)
def value(ed50):
    curves = cd.models.emax(0.2, 0.7, ed50), cd.models.exponential(0.183, 0.017, 0.28)
    return cd.solve(cd.Problem([cd.Group(each) for each in curves], space=(0, 1))).value
assert np.isfinite(jax.jit(jax.grad(value))(0.2))
"""
_TABLE = """random = np.random.default_rng(0)
table = {"a.ed50": random.uniform(0.05, 0.8, 10_000), "b.delta": random.uniform(0.15, 1, 10_000)}
"""
_SWEEP = 'assert (cd.sweep(problem, table)["status"] == "optimal").all()\n'
_SIGMOIDS = f"""{_IMPORTS}problem = cd.Problem.from_dict({study_of(SIGMOID, SIGMOID)})
random = np.random.default_rng(0)
table = {{f"{{name}}.ed50": 10 ** random.uniform(-3, 0, 4000) for name in "ab"}}
table |= {{f"{{name}}.hill": random.uniform(0.6, 4, 4000) for name in "ab"}}
{_SWEEP}"""
_ODE = f"""{_IMPORTS}import diffrax, jax.numpy as jnp
def concentration(t, p):
    def rates(_, y, p):
        return jnp.array([-p["ka"] * y[0], p["ka"] * y[0] / p["v"] - p["ke"] * y[1]])
    steps = diffrax.PIDController(rtol=1e-3, atol=1e-6)
    term, dose = diffrax.ODETerm(rates), jnp.array([100.0, 0.0])
    path = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, t, None, dose, args=p, stepsize_controller=steps
    )
    return path.ys[0, 1]
guesses = [dict(ka=ka, ke=0.2, v=10.0) for ka in (1.5, 0.7 if "again" in sys.argv else 0.8)]
groups = [cd.Group(cd.Model(concentration, each)) for each in guesses]
print(cd.solve(cd.Problem(groups, space=(0, 24))))
"""
# On matrices this small, the threads of BLAS only wait for each other.
_PEER = f"""import os, sys
os.environ["OMP_NUM_THREADS"] = "1"
import numpy as np
sys.path.append({str(_CHECKOUT)!r})
from benchmarks import peers, plain
study = {_EXAMPLE}
found = [peers.d_optimal(group, (0, 1)) for group in study["groups"]]
"""
_PEER_DESIGN = f"{_PEER}print(peers.slsqp(study, found))"
# The rows are taken in strips, so that each starts from a neighbour's optimum. It proves nothing.
_PEER_SWEEP = f"""{_PEER}{_TABLE}ed50, delta = table.values()
strip = (ed50 * 130).astype(int)
for k in np.lexsort((delta * (-1) ** strip, strip)):
    found = peers.slsqp(plain.under(study, {{"a.ed50": ed50[k], "b.delta": delta[k]}}), found)
"""
JOBS = {
    "one design, printed": f"{_PROBLEM}print(cd.solve(problem))",
    "one design in whole subjects, printed": (
        f"{_IMPORTS}print(cd.solve(cd.Problem.from_dict({_EXAMPLE | {'n': 100}})))"
    ),
    'one design with "newton"': f'{_PROBLEM}assert cd.solve(problem, "newton").certified',
    "jit(grad(solve))": _GRADIENT,
    "a sweep of 10,000 rows": _PROBLEM + _TABLE + _SWEEP,
    "4,000 sigmoid rows over three decades": _SIGMOIDS,
    "two diffrax curves, printed": _ODE,
}
_PEER_JOBS = {"one design": _PEER_DESIGN, "a sweep of 10,000 rows": _PEER_SWEEP}


class Seconds(NamedTuple):
    """What a process took on all cores together, and by the clock."""

    cpu: float
    elapsed: float


def _cpu_seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def time_process(code: str, checkout: Path, cache: str, *arguments: str) -> Seconds:
    """Run a script in a new process, with the package of a checkout and this cache folder."""
    settings = {"CURVEDESIGN_CACHE": cache, "PYTHONPATH": str(checkout)}
    cpu, start = _cpu_seconds_of_children(), time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code, *arguments],
        cwd=checkout,
        env=os.environ | settings,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return Seconds(_cpu_seconds_of_children() - cpu, time.perf_counter() - start)


def _one_turn(code: str, baseline: Path | None) -> dict[str, float]:
    """A first process, a later one with its cache, and the first process of the baseline."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other_cache:
        first = time_process(code, _CHECKOUT, cache)
        later = time_process(code, _CHECKOUT, cache, "again")
        figures = {"CPU s": first.cpu, "s": first.elapsed, "with the cache, CPU s": later.cpu}
        if baseline is not None:
            figures["baseline, CPU s"] = time_process(code, baseline, other_cache).cpu
    return figures


def _row(job: str, baseline: Path | None, rounds: int) -> dict[str, str | float]:
    turns = [_one_turn(JOBS[job], baseline) for _ in range(rounds)]
    medians = {key: statistics.median(turn[key] for turn in turns) for key in turns[0]}
    if baseline is not None:
        medians["share"] = medians["CPU s"] / medians["baseline, CPU s"]
        medians["share with the cache"] = (
            medians["with the cache, CPU s"] / medians["baseline, CPU s"]
        )
    return {"job": job, **medians}


def run(suite: Run) -> None:
    """Each job's medians over three turns; in a quick run, one turn of the first job."""
    # An installed package has its bytecode. A checkout may lack it.
    for checkout in filter(None, (_CHECKOUT, suite.baseline)):
        compileall.compile_dir(checkout / "curvedesign_jax", quiet=2)
    count, rounds = (1, 1) if suite.quick else (None, _ROUNDS)
    rows = [_row(job, suite.baseline, rounds) for job in suite.track(list(JOBS)[:count])]
    suite.table("A new process, until it has its answer", rows)
    peers = {
        job: time_process(code, _CHECKOUT, "off") for job, code in list(_PEER_JOBS.items())[:count]
    }
    rows = [{"job": job, "CPU s": took.cpu, "s": took.elapsed} for job, took in peers.items()]
    suite.table("The same with SciPy's SLSQP", rows)
