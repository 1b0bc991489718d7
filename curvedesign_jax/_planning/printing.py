"""Doses as they are printed, which must be as good as the doses that were certified."""

import decimal
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._curves.model import is_smooth
from .._formats.display import Dose
from .._problem import tolerances
from .._problem.problem import Problem, guesses
from .._problem.spaces import dose_list, dose_range
from .._runtime.precision import float64
from .._theory.task import Atoms
from .scoring import plan_of, scores, stated

_DIGITS = (6, 8, 10)
# A dose that hangs on a kink is also offered with this few digits, which can be measured out.
_PRACTICAL = 3
# Rounding may cost this share of the efficiency.
_HARMLESS = 1e-4


def _rounded(dose: float, digits: int, side: int = 0) -> float:
    """The nearest number of so many digits; with `side`, its neighbour above or below."""
    context = decimal.Context(digits)
    near = context.create_decimal(repr(float(dose)))
    return float([near, context.next_plus(near), context.next_minus(near)][side])


def _surely_harmless(problem: Problem, designs: Sequence[Atoms]) -> bool:
    """Whether the models are built-in ones, and the doses far apart beside their last digit."""
    smooth = all(
        is_smooth(g.model) and g.variance is None for groups in guesses(problem) for g in groups
    )
    return smooth and all(
        (np.diff(x) > 0.01 * np.abs(x[1:])).all() and w[w > 0].min() > tolerances.VANISHING
        for x, w in designs
    )


def _moved_off(efficiency: Callable[[Any], float], doses: Any, places: Any, digits: int) -> Any:
    """Doses of so many digits at `places`, each rounded to the side that serves best."""
    doses = [each.copy() for each in doses]
    for k, j in places:
        exact = doses[k][j]
        tried = {}
        for side in (0, 1, -1):
            doses[k][j] = _rounded(exact, digits, side)
            tried[doses[k][j]] = efficiency(doses) * (1 + _HARMLESS * (side == 0))
        doses[k][j] = max(tried, key=tried.__getitem__)
    return doses


def printed_doses(
    problem: Problem, designs: Sequence[Atoms], allocation: Any
) -> tuple[list[list[Dose]], list[str]]:
    """Each design's doses with their printed form, and warnings for any that hang on a kink."""
    exact = [np.asarray(design.points, float) for design in designs]
    places = [
        (k, j)
        for k, group in enumerate(problem.groups)
        if group.design is None and dose_list(problem, group) is None
        for j in np.flatnonzero(~np.isin(exact[k], dose_range(problem, group)))
    ]

    def shown(doses: Any, digits: int = _DIGITS[0]) -> list[list[Dose]]:
        pairs = zip(exact, doses, strict=True)
        return [[Dose(x, problem.unit, y, digits) for x, y in zip(*p, strict=True)] for p in pairs]

    if not places or _surely_harmless(problem, designs):
        found = shown(exact)
        for k, j in places:
            found[k][j].brief = Dose(exact[k][j], problem.unit, digits=4).text
        return found, []
    with float64():
        task, basis, plan = stated(problem, designs, allocation)
        value = scores(task, basis, plan)[0]

        def efficiency(doses: Any) -> float:
            moved = [Atoms(x, design.weights) for x, design in zip(doses, designs, strict=True)]
            return float(
                np.nan_to_num(value / scores(task, basis, plan_of(task, moved, allocation))[0])
            )

        for digits in _DIGITS:
            nearest = [each.copy() for each in exact]
            for k, j in places:
                nearest[k][j] = _rounded(exact[k][j], digits)
            if (typed := efficiency(nearest)) >= 1 - _HARMLESS:
                return shown(nearest, digits), []
        safe = _moved_off(efficiency, exact, places, _DIGITS[0])
        hanging = [(k, j) for k, j in places if safe[k][j] != _rounded(exact[k][j], _DIGITS[0])]
        offered = _moved_off(efficiency, safe, hanging, _PRACTICAL)
        warnings = [
            "Warning: this design hangs on a dose that no one can give. Group "
            f"{problem.groups[k].name} needs a dose just "
            f"{'above' if safe[k][j] > exact[k][j] else 'below'} "
            f"{Dose(nearest[k][j], problem.unit)}, where its curve has a kink or a jump; on it, "
            f"the efficiency falls to {typed:.0%}. Give {Dose(offered[k][j], problem.unit)} "
            f"instead, which is {efficiency(offered):.1%} efficient if the kink is where it was "
            "guessed."
            for k, j in hanging
        ]
    return (shown(safe), warnings) if hanging else (shown(exact, 17), [])
