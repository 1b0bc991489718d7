"""Doses as they are printed: as good as the certified ones, or moved off a kink with a warning."""

import decimal
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._curves.model import is_smooth
from .._formats.output.display import Dose
from .._problem import tolerances
from .._problem.problem import Problem, model_variants
from .._problem.spaces import dose_list, dose_range
from .._runtime.precision import float64
from .._scoring.plans import VectorLike
from .._scoring.scores import plan_of, scores
from .._theory.task import Atoms
from .scoring import stated

# The doses of each group.
_Doses = list[np.ndarray]
_DIGITS = (6, 8, 10)
# A dose that hangs on a kink gets the fewest of these digits, so that it can be measured out, which
# keep the share `_KEPT` of the efficiency.
_PRACTICAL = (3, 4, 5, 6)
_KEPT = 0.95
# Rounding may cost this share of the efficiency.
_HARMLESS = 1e-4


class Kink(NamedTuple):
    """A dose that works only a hair's breadth to one side of a kink or a jump of its curve.

    Attributes:
        groups: The positions of the groups that get it: one, or all those of a common design.
        dose: The dose of the design.
        offered: The dose to give in its place, which can be measured out.
        warning: What to tell the user.
    """

    groups: tuple[int, ...]
    dose: float
    offered: float
    warning: str

    def covers(self, doses: np.ndarray) -> np.ndarray:
        """Which doses lie between the design's dose and the offered one, both included."""
        lower, upper = sorted((self.dose, self.offered))
        return (doses >= lower) & (doses <= upper)


class Printed(NamedTuple):
    """Designs' doses as a table shows them.

    Attributes:
        doses: Each group's doses, with the offered dose in the place of one on a kink.
        kinks: The doses that were replaced so.
        kept: The efficiency of the printed doses against those of the designs.
    """

    doses: list[list[Dose]]
    kinks: Sequence[Kink] = ()
    kept: float = 1.0

    @property
    def warnings(self) -> list[str]:
        """One for each dose on a kink."""
        return [kink.warning for kink in self.kinks]

    @property
    def remarks(self) -> list[str]:
        """That the table departs from the designs whose figures are given, if it does."""
        text = (
            "The table has the doses that the warnings recommend. They keep "
            f"{self.kept:.1%} of that efficiency."
        )
        return [text] if self.kinks else []


def off_kinks(doses: Sequence[np.ndarray], kinks: Sequence[Kink]) -> list[np.ndarray]:
    """Each group's doses, with the offered dose for any that is nearer to its kink."""
    moved = list(doses)
    for kink in kinks:
        for k in kink.groups:
            moved[k] = np.where(kink.covers(moved[k]), kink.offered, moved[k])
    return moved


def _rounded(dose: float, digits: int, side: int = 0) -> float:
    """The nearest number of so many digits; with `side`, its neighbour above or below."""
    context = decimal.Context(digits)
    near = context.create_decimal(repr(float(dose)))
    return float([near, context.next_plus(near), context.next_minus(near)][side])


def _surely_harmless(problem: Problem, designs: Sequence[Atoms]) -> bool:
    """Whether the models are built-in ones, and the doses far apart beside their last digit."""
    smooth = all(
        is_smooth(g.model) and g.variance is None and g.between is None
        for groups in model_variants(problem)
        for g in groups
    )
    return smooth and all(
        (np.diff(x) > 0.01 * np.abs(x[1:])).all() and w[w > 0].min() > tolerances.VANISHING
        for x, w in designs
    )


def _moved_off(
    efficiency: Callable[[_Doses], float],
    doses: _Doses,
    places: Sequence[tuple[int, int]],
    digits: int,
) -> _Doses:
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
    problem: Problem, designs: Sequence[Atoms], allocation: VectorLike | None
) -> Printed:
    """Each design's doses with their printed form. Any that hang on a kink are moved off it."""
    exact = [np.asarray(design.points, float) for design in designs]
    if exact[0].ndim > 1:
        # Arms are listed, and so are printed as they are.
        return Printed([])
    places = [
        (k, j)
        for k, group in enumerate(problem.groups)
        if group.design is None and dose_list(problem, group) is None
        for j in np.flatnonzero(~np.isin(exact[k], dose_range(problem, group))).tolist()
    ]

    def shown(doses: _Doses, digits: int = _DIGITS[0]) -> list[list[Dose]]:
        pairs = zip(exact, doses, strict=True)
        return [[Dose(x, problem.unit, y, digits) for x, y in zip(*p, strict=True)] for p in pairs]

    if not places or _surely_harmless(problem, designs):
        found = shown(exact)
        for k, j in places:
            found[k][j].brief = Dose(exact[k][j], problem.unit, digits=4).text
        return Printed(found)
    with float64():
        task, basis, plan = stated(problem, designs, allocation, may_tabulate=True)
        value = scores(task, basis, plan)[0]

        def efficiency(doses: _Doses) -> float:
            moved = [Atoms(x, design.weights) for x, design in zip(doses, designs, strict=True)]
            return float(
                np.nan_to_num(value / scores(task, basis, plan_of(task, moved, allocation))[0])
            )

        for digits in _DIGITS:
            nearest = [each.copy() for each in exact]
            for k, j in places:
                nearest[k][j] = _rounded(exact[k][j], digits)
            if (typed := efficiency(nearest)) >= 1 - _HARMLESS:
                return Printed(shown(nearest, digits))
        safe = _moved_off(efficiency, exact, places, _DIGITS[0])
        hanging = [(k, j) for k, j in places if safe[k][j] != _rounded(exact[k][j], _DIGITS[0])]
        if not hanging:
            return Printed(shown(exact, 17))
        for digits in _PRACTICAL:
            offered = _moved_off(efficiency, safe, hanging, digits)
            ranges = [dose_range(problem, group) for group in problem.groups]
            is_allowed = all(ranges[k][0] <= offered[k][j] <= ranges[k][1] for k, j in hanging)
            if is_allowed and (kept := efficiency(offered)) >= _KEPT:
                break
        else:
            offered = safe
            kept = efficiency(safe)
        free = tuple(k for k, group in enumerate(problem.groups) if group.design is None)
        kinks = [
            Kink(
                free if problem.common_design else (k,),
                exact[k][j],
                offered[k][j],
                "Warning: this design hangs on a dose that no one can give. Group "
                f"{problem.groups[k].name} needs a dose just "
                f"{'above' if safe[k][j] > exact[k][j] else 'below'} "
                f"{Dose(nearest[k][j], problem.unit)}, where its curve has a kink or a jump; on "
                f"it, the efficiency falls to {typed:.0%}. Give "
                f"{Dose(offered[k][j], problem.unit)} instead, which is {kept:.1%} efficient if "
                "the kink is where it was guessed.",
            )
            for k, j in hanging
        ]
        given = off_kinks(exact, kinks)
        return Printed(
            [[Dose(x, problem.unit) for x in own] for own in given], kinks, efficiency(given)
        )
