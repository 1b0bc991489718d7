import json
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import curvedesign_jax as cd
from benchmarks.harness import study_of
from curvedesign_jax._runtime.options import QUICK, supported

HERE = Path(__file__).parent
FAULTS = HERE / "faults"
EXAMPLE = study_of("emax", "exponential")
OPTIMUM = 24.51381128
DOSES = [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1]
COMMAND = [sys.executable, "-m", "curvedesign_jax"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def cases(name, quick=("",)):
    """Each case of a reference file. It is slow unless its name holds one of the `quick` texts."""
    found = json.loads((HERE / "reference" / f"{name}.json").read_text())
    marked = [case if any(text in case["name"] for text in quick) else slow(case) for case in found]
    return pytest.mark.parametrize("case", marked, ids=[case["name"] for case in found])


def changed(study, first=None, second=None, **options):
    groups = [
        group | (extra or {}) for group, extra in zip(study["groups"], (first, second), strict=True)
    ]
    kept = {key: value for key, value in study.items() if key != "space" or "doses" not in options}
    return kept | {"groups": groups} | options


def make(first=None, second=None, **options):
    return cd.Problem.from_dict(changed(EXAMPLE, first, second, **options))


def refused(match):
    return pytest.raises(cd.CurveDesignError, match=match)


def quick_jit(function):
    return jax.jit(function, compiler_options=supported(QUICK))


def python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=HERE.parent,
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def check_reference(case, accuracy=1e-9):
    problem = cd.Problem.from_dict(case["study"])
    lower, upper = case["optimum_between"]
    # The benchmark suite runs every case through the swarm, which here would double the time.
    swarmed = any(word in case["name"] for word in ("emax/exponential", "steep hill", "p=2,"))
    for key in range(5 if swarmed else 1):
        solution = cd.solve(problem, "swarm" if swarmed else "newton", key=key)
        assert solution.status == "optimal"
        assert lower * (1 - 1e-6) <= solution.value <= upper * (1 + 1e-6)
        assert solution.efficiency_bound * solution.value <= upper * (1 + accuracy)
    return solution
