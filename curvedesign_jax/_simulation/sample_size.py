"""The smallest trial that gives a wanted width or power."""

from typing import Any

import numpy as np

from .._analysis.settings import Settings, margin_text
from .._planning.plans import check_problem
from .._planning.rounding import with_subjects
from .._planning.solve import solve
from .._problem.problem import Problem
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, brief
from .._runtime.values import numbers, positive
from .simulation import Simulation, simulate

_FIRST_TRY = 400
# The search ends when n is known to this share, far inside the Monte Carlo error.
_RESOLUTION = 0.002


def _check_goal(width: Any, power: Any, margin: Any) -> None:
    if (width is None) == (power is None):
        raise CurveDesignError("Give the wanted width or the wanted power, and not both.")
    if power is None:
        positive("width", width)
        return
    if not 0 < numbers("power", power, 0) < 1:
        raise CurveDesignError(f"power must be between 0 and 1, such as 0.8, not {brief(power)}.")
    if margin is None:
        raise CurveDesignError("power needs the margin of similarity. Give margin.")


def _check_reachable(found: Simulation, settings: Settings) -> None:
    distance = np.abs(found.difference).max()
    if settings.reach.room(found.difference).min() <= 0:
        what = (
            f"doses differ by a factor of {np.exp(distance):.4g}"
            if settings.ratios
            else f"curves differ by {distance:.4g}"
        )
        raise CurveDesignError(
            f"The true {what}, so no n shows them within margin {margin_text(settings.margin)}. "
            "Widen it."
        )


def sample_size(
    problem: Problem,
    designs: Any = None,
    *,
    width: float | None = None,
    power: float | None = None,
    margin: Any = None,
    test: str = "band",
    band: str = "wald",
    **options: Any,
) -> Simulation:
    """The simulation at the smallest n that reaches a goal. Its `n` is the answer.

    Every n is simulated from the same seed, and the answer has the Monte Carlo error of the figure.

    Args:
        problem: The true curves.
        designs: The designs; the optimal ones by default.
        width: The wanted mean of the band's greatest width; for a dose target, in log dose.
        power: The wanted power, in place of `width`.
        margin: The margin of similarity.
        test: The test whose power counts.
        band: `"wald"`, the paper's, or `"likelihood"`.
        **options: Those of `simulate`.
    """
    check_problem(problem)
    _check_goal(width, power, margin)
    settings = Settings.checked(margin, 0.05, 19, 0, band, problem.target)
    test = settings.checked_test(test)
    options = options | {"band": band}
    if designs is None and all(group.observed is None for group in problem.groups):
        designs = solve(problem)

    def attempt(n: int) -> Simulation | None:
        found = simulate(with_subjects(problem, n), designs, margin=margin, tests=[test], **options)
        if power is not None:
            _check_reachable(found, settings)
        reached = found.width <= width if width is not None else found.power[test] >= (power or 0.0)
        return found if reached else None

    lower = 0
    upper = _FIRST_TRY * max(len(problem.groups) // 2, 1)
    while (kept := attempt(upper)) is None:
        lower = upper
        upper = 4 * upper
        if upper > sizes.SUBJECTS:
            raise CurveDesignError(f"Even {lower:,} subjects do not reach that goal. Ask for less.")
    while upper - lower > max(1, _RESOLUTION * upper):
        middle = (lower + upper) // 2
        try:
            found = attempt(middle)
        except CurveDesignError:
            # All else was checked at a larger n, so this one is too small to fit or to round to.
            found = None
        lower, upper, kept = (middle, upper, kept) if found is None else (lower, middle, found)
    return kept
