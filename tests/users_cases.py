"""Work of every kind, each piece to be run in a process of its own with the options of users."""

import functools
from importlib import resources

import numpy as np

import curvedesign_jax as cd

from .helpers import DOSES, FAULTS, OPTIMUM, make

EXAMPLES = resources.files(cd) / "examples"


def solve_example(name):
    assert cd.solve(cd.load(EXAMPLES / f"{name}.toml")).status == "optimal"


def solve_on_a_short_list():
    groups = [cd.Group(cd.models.emax(0, 1, ed50)) for ed50 in (12, 20)]
    value = cd.solve(cd.Problem(groups, doses=[0, 2, 8, 20, 40, 80])).value
    assert abs(value - 12.22121) < 1e-5


def solve_by_swarm():
    assert abs(cd.solve(make(), key=1).value / OPTIMUM - 1) < 1e-6


def sweep(problem, path, rows):
    found = cd.sweep(problem(), {path: np.linspace(0.1, 0.5, rows)})
    assert (found["status"] == "optimal").all()


def analyse(name, ratio, **options):
    columns = {"group": "group", "dose": "dose", "response": "y", "replicates": 99}
    found = cd.analyze(FAULTS / f"{name}.csv", **columns | options)
    assert np.isfinite(found.band.upper).all()
    assert ratio is None or abs(found.comparisons[0]["ratio"] / ratio - 1) < 1e-3


def simulate_on_a_list():
    problem = make({"sigma": 0.05}, {"sigma": 0.05}, doses=DOSES[:-2] + DOSES[-1:], n=200)
    assert cd.simulate(problem, trials=50, replicates=39, margin=1).coverage > 0.8


def _emax_groups(count, **options):
    groups = [cd.Group(cd.models.emax(0.2, 1, 0.1 * (k + 2)), name="abc"[k]) for k in range(count)]
    return cd.Problem(groups, **options)


_SWEPT = {
    "an interval": (make, 20_000),
    "a list with limits": (lambda: make({"min_weights": 0.02}, doses=DOSES), 2000),
    "p = 2": (lambda: make(p=2), 300),
    "three potencies": (lambda: _emax_groups(3, doses=DOSES, target="potency"), 300),
    "scenarios": (lambda: make(scenarios=[{"set": {}}, {"set": {"b.delta": 0.5}}]), 300),
}
_DEATHS = {"response": "dead", "total": "total", "family": "binomial", "models": "LL.2"}
CASES = {
    "solve a short list": solve_on_a_short_list,
    "solve by swarm": solve_by_swarm,
    **{
        f"solve {name}": functools.partial(solve_example, name)
        for name in sorted(each.name.removesuffix(".toml") for each in EXAMPLES.iterdir())
    },
    **{
        f"sweep {name}": functools.partial(sweep, problem, "a.ed50", rows)
        for name, (problem, rows) in _SWEPT.items()
    },
    "analyse curves": lambda: analyse("constant_cv", None, models="emax", variance="cv"),
    "analyse by likelihood": lambda: analyse("constant_cv", None, models="emax", band="likelihood"),
    "analyse binary potency": lambda: analyse("lc50_counts", 2.042, target="potency", **_DEATHS),
    "simulate on a list": simulate_on_a_list,
}
