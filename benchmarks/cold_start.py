"""What a scientist waits for: first calls in a new process, beside drc where R is installed."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import curvedesign_jax as cd

from .harness import Run, alone, import_seconds, race, rscript, seconds, whole_process

_SIZES = (8, 6, 10, 12, 7)
_COLUMNS = {"group": "drug", "dose": "dose", "response": "y"}
_POTENCIES = f"""
import sys, curvedesign_jax as cd
for file in sys.argv[1:]:
    str(cd.analyze(file, **{_COLUMNS}, models="LL.4", target="potency"))
"""
_DESIGN = """
import curvedesign_jax as cd
curves = cd.models.emax(0.2, 0.7, 0.2), cd.models.exponential(0.183, 0.017, 0.28)
cd.solve(cd.Problem([cd.Group(each) for each in curves], space=(0, 1)))
"""
_DRC = """
suppressMessages(library(drc))
work <- function(file) {
    fit <- drm(y ~ dose, drug, data = read.csv(file), fct = LL.4())
    EDcomp(fit, c(50, 50), interval = "delta", display = FALSE)
}
for (file in commandArgs(TRUE)) work(file)
"""
_DRC_AGAIN = _DRC + 'cat(system.time(for (k in 1:20) work(file))[["elapsed"]] / 20)'


def assay(doses: int) -> pd.DataFrame:
    """Two drugs at this many doses, in triplicate."""
    dose = np.tile(np.repeat([0, *np.geomspace(0.01, 100, doses - 1)], 3), 2)
    ed50 = np.repeat([1, 2], 3 * doses)
    y = 100 / (1 + (dose / ed50) ** 1.2) + np.random.default_rng(doses).normal(0, 4, dose.size)
    return pd.DataFrame({"drug": np.repeat(["a", "b"], 3 * doses), "dose": dose, "y": y})


def exposures() -> dict[str, Any]:
    """The first analysis of two curves in which each of 5,000 subjects has a dose of their own."""
    random = np.random.default_rng(0)
    dose = random.uniform(size=5000)
    y = dose / (0.2 + dose) + random.normal(0, 0.3, dose.size)
    table = pd.DataFrame({"drug": np.tile(["a", "b"], 2500), "dose": dose, "y": y})
    took = seconds(lambda: cd.analyze(table, **_COLUMNS, models="emax", margin=0.2).seed)
    return {"work": "curves at 5,000 distinct doses", "s": took}


def maximin_gradient() -> dict[str, Any]:
    """The first gradient of a maximin design's weights."""
    jax.config.update("jax_enable_x64", True)

    def weight(ed50: Any) -> Any:
        groups = [cd.Group(cd.models.emax(0, 1, x), name=n) for n, x in (("a", 0.2), ("b", ed50))]
        guesses = cd.scenarios({"a.ed50": [0.05, 0.2, 0.6]})
        problem = cd.Problem(groups, space=(0, 1), scenarios=guesses, robust="maximin")
        return cd.solve(problem).designs[1].weights[0]

    return {"work": "the gradient of a maximin design", "s": seconds(lambda: jax.grad(weight)(0.3))}


def _processes(folder: str, files: list[str]) -> list[dict[str, Any]]:
    cache = str(Path(folder, "cache"))
    rows = [
        whole_process("a potency, no cache", "-c", _POTENCIES, files[0], CURVEDESIGN_CACHE=cache),
        whole_process("five of other sizes, no cache", "-c", _POTENCIES, *files),
        whole_process("another size, later", "-c", _POTENCIES, files[2], CURVEDESIGN_CACHE=cache),
        whole_process("a design, no cache", "-c", _DESIGN, CURVEDESIGN_CACHE=cache),
        whole_process("a design, later", "-c", _DESIGN, CURVEDESIGN_CACHE=cache),
    ]
    program = rscript("drc")
    for name, own in {"drc: a potency": files[:1], "drc: five": files}.items() if program else ():
        took = seconds(lambda own=own: subprocess.check_output([program, "-e", _DRC, *own]))
        rows.append({"run": name, "s": took, "imports": took / import_seconds(), "MB": np.nan})
    return rows


def _warm(file: str) -> list[dict[str, Any]]:
    work = {
        "a potency": lambda: cd.analyze(file, **_COLUMNS, models="LL.4", target="potency").seed,
        "curves, with a margin": lambda: (
            cd.analyze(file, **_COLUMNS, models="LL.4", margin=20).seed
        ),
    }
    rows = [{"work": name, "s": warm} for name, (_, warm) in race(work).items()]
    if program := rscript("drc"):
        took = float(subprocess.check_output([program, "-e", _DRC_AGAIN, file]))
        rows.append({"work": "drc: a potency", "s": took})
    return rows


def run(suite: Run) -> None:
    """Nothing in a quick run."""
    if suite.quick:
        return
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{size}.csv")) for size in _SIZES]
        for size, file in zip(_SIZES, files, strict=True):
            assay(size).to_csv(file, index=False)
        suite.table("Whole processes", _processes(folder, files))
        suite.table("Warm analyses", _warm(files[0]))
    suite.table("Long first calls, with no cache", [alone(exposures), alone(maximin_gradient)])
