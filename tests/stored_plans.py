"""Solves, sweeps and derivatives that cover every option, with the figures that each one gives.

`python -m tests.stored_plans` adds the figures of new cases to `reference/stored_plans.json`.
"""

import functools
import json
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np

import curvedesign_jax as cd
from benchmarks.harness import study_of, written_as
from benchmarks.random_problems import random_study
from benchmarks.speed import SIGMOID

from .helpers import DOSES, HERE, make, quick_jit

FILE = HERE / "reference" / "stored_plans.json"
_DRAWN = {
    "a region": (("emax", "linear"), ("region",)),
    "a finite p, an optimal allocation": (("emax", "exponential"), ("finite p", "allocation")),
    "limits, a shared placebo": (("emax", "loglinear"), ("limits", "shared")),
    "a fixed design, earlier data": (("logistic", "emax"), ("fixed", "observed")),
    "a common design": (("emax", "quadratic"), ("common", "allocation")),
    "counts, two spaces": (("emax", "linear"), ("poisson", "spaces")),
    "averaged scenarios": (("emax", "linear"), ("scenarios", "doses")),
    "all pairs, a log scale": (("emax", "emax", "emax"), ("pairs", "log")),
    "contrasts of five groups": (("linear",) * 5, ("weights", "doses")),
    "target doses": (("emax", "emax"), ("target dose",)),
    "a narrow bell": (("bell",), ()),
}


def _elimination(t, p):
    """A level that falls at a saturable rate, by 16 Euler steps."""

    def step(level, _):
        return level - p["vmax"] * level / (p["km"] + level) / 16, None

    return p["e0"] + jax.lax.scan(step, jnp.asarray(t, float), length=16)[0]


def _with_a_loop(km=0.2):
    guesses = [{"e0": 0.0, "vmax": 0.5, "km": each} for each in (km, 0.4)]
    pairs = zip("ab", guesses, strict=True)
    return cd.Problem([cd.Group(cd.Model(_elimination, g), name=n) for n, g in pairs], space=(0, 1))


def _solved(problem, **options):
    found = cd.solve(problem(), **options)
    assert found.status == "optimal"
    return [found.value]


def _swept(problem, path, ends, rows, **options):
    found = cd.sweep(problem(), {path: np.geomspace(*ends, rows)}, **options)
    assert found["status"].isin(["optimal", "scored"]).all()
    return found["value"][:: rows // 5].tolist()


def _slopes(problem):
    def figures(number):
        found = cd.solve(problem(number), "newton")
        return jnp.stack([found.value, found.designs[0].weights[0], found.designs[0].points[1]])

    with jax.enable_x64(True):
        return np.asarray(quick_jit(jax.jacfwd(figures))(0.2)).tolist()


def _with_ed50(ed50, **options):
    curves = cd.models.emax(0.2, 0.7, ed50), cd.models.exponential(0.183, 0.017, 0.28)
    groups = [cd.Group(model, name=name) for name, model in zip("ab", curves, strict=True)]
    return cd.Problem(groups, **({} if "doses" in options else {"space": (0, 1)}) | options)


def _drawn(models, options):
    return cd.Problem.from_dict(random_study(np.random.default_rng(3), models, options))


def _sigmoids():
    return cd.Problem.from_dict(study_of(SIGMOID, SIGMOID))


_PROBLEMS = {
    **{
        file.name: functools.partial(cd.load, file)
        for file in sorted((resources.files(cd) / "examples").iterdir(), key=str)
    },
    **{name: functools.partial(_drawn, *each) for name, each in _DRAWN.items()},
    "formulas": lambda: written_as("formulas"),
    "functions": lambda: written_as("functions"),
    "a loop": _with_a_loop,
    "a constant CV, dropout": lambda: make({"variance": "cv", "dropout": 0.2}),
    "placebo-adjusted": lambda: make(target="placebo_adjusted"),
    "a measure": lambda: make(measure={"points": [0.1, 0.4, 0.8, 1.2]}, p=3),
    "at most three doses": lambda: make(doses=DOSES, max_doses=3),
}
_ED50 = ("a.ed50", (0.05, 0.8))
_GIVEN = cd.Design([0, 0.2, 0.6, 1])
CASES = {
    **{f"solve {name}": functools.partial(_solved, each) for name, each in _PROBLEMS.items()},
    "solve by swarm": lambda: _solved(make, key=1),
    "solve from a start": lambda: _solved(make, method="newton", start=_GIVEN),
    "sweep a few rows": lambda: _swept(make, *_ED50, 20),
    "sweep from seeds": lambda: _swept(make, *_ED50, 1000),
    "sweep a list": lambda: _swept(lambda: make({"min_weights": 0.02}, doses=DOSES), *_ED50, 1000),
    "sweep sigmoids": lambda: _swept(_sigmoids, "a.ed50", (0.002, 2), 600),
    "sweep a loop": lambda: _swept(_with_a_loop, "a.km", (0.1, 0.8), 20),
    "sweep to score": lambda: _swept(make, *_ED50, 1000, designs=_GIVEN, optimise=False),
    "slopes": lambda: _slopes(_with_ed50),
    "slopes on a list, p = 2": lambda: _slopes(functools.partial(_with_ed50, doses=DOSES, p=2)),
    "slopes of a loop": lambda: _slopes(_with_a_loop),
}

if __name__ == "__main__":
    stored = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name, case in CASES.items():
        if name not in stored:
            stored[name] = [float(each) for each in case()]
            FILE.write_text(json.dumps(stored, indent=1) + "\n")
