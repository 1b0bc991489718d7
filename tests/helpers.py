import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks.harness import study_of
from curvedesign_jax._estimation.descent import STALLED
from curvedesign_jax._problem.tolerances import CERTIFIED, SETTLED
from curvedesign_jax._runtime.options import QUICK, supported

HERE = Path(__file__).parent
FAULTS = HERE / "faults"
EXAMPLE = study_of("emax", "exponential")
OPTIMUM = 24.51381128
DOSES = [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1]
COMMAND = [sys.executable, "-m", "curvedesign_jax"]

# Two runs of an iteration agree only as far as its stopping rule says. Their rounding differs with
# the processor and the order of the sums, so one of them may take a step more than the other.
#
# A fit stops with at most the share STALLED of its deviance left to gain. The deviance is about
# n sigma², and an estimate that is z standard errors off adds z² sigma² to it. So each run is
# within sqrt(STALLED n) standard errors of the best fit, and two are within twice that of each
# other. The deviance itself, and so sigma and the AIC, agree to STALLED.
_FITS_APART = 2 * STALLED**0.5
# That as a relative tolerance, for a figure whose standard error times sqrt(n) is at most ten times
# the figure. Estimates can be near 0, so `approx_estimates` takes their own standard errors.
SAME_FIT = 10 * _FITS_APART
# An optimal solve has a value between the least one and that over 1 - CERTIFIED.
SAME_VALUE = CERTIFIED / (1 - CERTIFIED)
# The Newton finish ends with a step below SETTLED, and is then nearer than that to the optimum.
# This is for the weights of two solves, and for their doses as shares of the range.
SAME_DESIGN = 2 * SETTLED


def approx_estimates(fit):
    """What the parameters of another fit of the same data must equal."""
    apart = _FITS_APART * np.sqrt(fit.n)
    return {
        name: pytest.approx(value, rel=0, abs=apart * fit.standard_errors.get(name, 0))
        for name, value in fit.parameters.items()
    }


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
