"""The result of `solve`."""

import functools
import weakref
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._formats.display import Tabular, percent_floor
from .._problem import tolerances
from .._problem.design import Design
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves
from .._problem.study import check_format
from .._problem.study_writer import FORMAT, describe
from .._runtime.errors import CurveDesignError
from .._runtime.names import order_by_name
from .._runtime.precision import traced
from .._search.outcome import OPTIMAL, STATUSES
from .._theory.task import Atoms
from .listing import criterion_name, design_dicts, design_rows
from .plans import support
from .printing import printed_doses
from .rounding import ExactDesign, RoundingError, round_design


class _Presentation:
    """What a solution shows beyond its fields. Each part takes some work, and is done once."""

    def __init__(self, problem: Problem, designs: Any, allocation: Any) -> None:
        self.problem = problem
        self.allocation = np.asarray(allocation)
        self.designs = [support(Atoms(design.points, design.weights)) for design in designs]
        self.exact: ExactDesign | None = None
        self.counts: list[np.ndarray] | None = None
        self.notes = self._singular()
        try:
            if problem.n is not None:
                self._add_counts(round_design(problem, self.designs, allocation=allocation))
        except RoundingError as error:
            self.notes.append(f"Only the weights are shown, and no subjects: {error}")

    def _add_counts(self, exact: ExactDesign) -> None:
        """Tight limits can send a subject to a dose with no weight, and rounding can skip one."""
        self.exact = exact
        self.counts = []
        for k, (design, counts) in enumerate(zip(exact.designs, exact.counts, strict=True)):
            doses = np.union1d(self.designs[k].points, design.points)
            weights = np.zeros(doses.size)
            subjects = np.zeros(doses.size, int)
            weights[np.searchsorted(doses, self.designs[k].points)] = self.designs[k].weights
            subjects[np.searchsorted(doses, design.points)] = counts
            self.designs[k] = Atoms(doses, weights)
            self.counts.append(subjects)

    def _singular(self) -> list[str]:
        pairs = zip(self.problem.groups, self.designs, strict=True)
        names = [str(g.name) for g, design in pairs if design.weights.min() < tolerances.VANISHING]
        if compares_curves(self.problem) or not names:
            return []
        more = {"potency": "levels", "target_dose": "effects"}.get(
            str(self.problem.target), "targets"
        )
        return [
            "This optimum is singular: it estimates the target, but cannot estimate every "
            f"parameter of {', '.join(names)}. Its tiny weights only keep it defined, and whole "
            "subjects go to just enough of those doses to fit the curves. For a design that can "
            f"also check them, add min_weights on a list of doses, or more {more}."
        ]

    @functools.cached_property
    def printed(self) -> tuple[list, list[str]]:
        return printed_doses(self.problem, self.designs, self.allocation)


# By the identity of a living Solution: an Equinox module can hold nothing beside its fields.
_presentations: dict[int, _Presentation] = {}


class Solution(Tabular, eqx.Module):
    """Optimal designs with their certificate. It prints as a table.

    Attributes:
        designs: A design for each group, sorted by dose. Under a JAX transformation its size is
            fixed: empty slots come last with weight 0, and a dose list is given whole.
        allocation: The groups' shares of the new observations.
        value: The criterion.
        efficiency_bound: A proven lower limit to the designs' efficiency.
        status_code: The position of `status` in `("optimal", "uncertified", "invalid",
            "singular")`.
        rho: The measure that proves the bound: on the region, or on the levels or effects.
        scenario_efficiencies: The efficiency under each scenario, if there are any.
        problem: What was solved.
        rho_by_contrast: With several contrasts, the part of each weight of `rho` that each has.
    """

    designs: tuple[Design, ...]
    allocation: Float[Array, " groups"]
    value: Float[Array, ""]
    efficiency_bound: Float[Array, ""]
    status_code: Int[Array, ""]
    rho: Design
    scenario_efficiencies: Float[Array, " scenarios"] | None
    problem: Problem
    rho_by_contrast: Float[Array, "contrasts points"] | None = None

    @property
    def status(self) -> Any:
        """`"optimal"`, `"uncertified"`, or under a transformation `"invalid"` or `"singular"`.

        A batch gives an array of these. While tracing there is no text, and it is `status_code`.
        """
        if traced(self.status_code):
            return self.status_code
        names = np.array(STATUSES)[np.asarray(self.status_code)]
        return names if names.ndim else str(names)

    @property
    def certified(self) -> Any:
        """Whether the status is `"optimal"`. It can be traced."""
        return self.status_code == OPTIMAL

    @property
    def expected_width(self) -> float | None:
        """That of the design rounded to the problem's n, as for `ExactDesign`; None without n."""
        exact = self._presented().exact
        return None if exact is None else exact.expected_width

    @property
    def warnings(self) -> list[str]:
        """What to know before using the design, each with what to do about it."""
        shown = self._presented()
        return [
            *shown.notes,
            *shown.printed[1],
            *([] if shown.exact is None else shown.exact.warnings),
        ]

    def _single(self) -> bool:
        return not traced(self) and np.ndim(self.value) == 0 and bool(np.isfinite(self.value))

    def _presented(self) -> _Presentation:
        if not self._single():
            raise CurveDesignError(
                "This Solution is traced, a batch, or has no designs. Take one solved problem from "
                "it first, as with jax.tree.map(lambda x: x[0], solution)."
            )
        if id(self) not in _presentations:
            _presentations[id(self)] = _Presentation(self.problem, self.designs, self.allocation)
            weakref.finalize(self, _presentations.pop, id(self), None)
        return _presentations[id(self)]

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types, with the study that reproduces it."""
        shown = self._presented()
        rho = {key: np.asarray(getattr(self.rho, key)).tolist() for key in ("points", "weights")}
        result = {
            "format": FORMAT,
            "status": self.status,
            "value": float(self.value),
            "efficiency_bound": float(self.efficiency_bound),
            "allocation": np.asarray(self.allocation).tolist(),
            "designs": design_dicts(self.problem, shown.designs, shown.counts),
            "rho": rho,
        }
        optional = {
            "rho_by_contrast": self.rho_by_contrast,
            "rounded_efficiency": shown.exact and shown.exact.efficiency,
            "scenario_efficiencies": self.scenario_efficiencies,
            "warnings": [*shown.notes, *shown.printed[1]] or None,
        }
        result |= {key: np.asarray(v).tolist() for key, v in optional.items() if v is not None}
        return result | {"study": describe(self.problem)}

    @classmethod
    def from_dict(cls, result: dict[str, Any]) -> "Solution":
        """The solution that `to_dict` wrote. Its figures are read, not checked: see `certify`."""

        def optional(key: str) -> Any:
            return np.array(result[key], float) if key in result else None

        try:
            check_format(result["format"], "result")
            fields: list[Any] = [
                tuple(Design(each["points"], each["weights"]) for each in result["designs"]),
                np.array(result["allocation"], float),
                np.float64(result["value"]),
                np.float64(result["efficiency_bound"]),
                np.int64(STATUSES.index(result["status"])),
                Design(**result["rho"]),
                optional("scenario_efficiencies"),
                Problem.from_dict(result["study"]),
                optional("rho_by_contrast"),
            ]
            if len(fields[0]) != len(fields[7].groups):
                raise ValueError("it has not one design for each group")
            names = names_of(fields[7])
            pairs = zip(result["designs"], names, strict=True)
            order = order_by_name([d.get("name", name) for d, name in pairs], names, "The result")
            fields[0] = tuple(fields[0][k] for k in order)
            fields[1] = fields[1][order]
        except CurveDesignError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CurveDesignError(
                f"This is not a whole result of solve ({error!r}). Solve its study again."
            ) from None
        return cls(*fields)

    def _lead(self) -> list[str]:
        if not self._single():
            return [f"Status: {self.status}"]
        bound = percent_floor(float(self.efficiency_bound))
        lines = [
            f"Optimal design: its efficiency is proven to be at least {bound}."
            if self.certified
            else "Not certified: this is the best design found, and its efficiency is at least "
            f"{bound}.",
            f"Value: {float(self.value):.6g} ({criterion_name(self.problem)}).",
        ]
        if (exact := self._presented().exact) is not None:
            lines.append(
                f"Rounded to {self.problem.n} subjects, its efficiency is {exact.efficiency:.2%}."
            )
            lines += exact._outlook.sentences
        return lines + self.warnings

    def _main_table(self) -> list[dict[str, Any]]:
        if not self._single():
            figures = {
                "status": self.status,
                "value": self.value,
                "efficiency_bound": self.efficiency_bound,
            }
            columns = (np.ravel(each).tolist() for each in figures.values())
            return [dict(zip(figures, row, strict=True)) for row in zip(*columns, strict=True)]
        shown = self._presented()
        return design_rows(
            self.problem, shown.designs, self.allocation, shown.counts, shown.printed[0]
        )

    def _tables(self) -> list[list[dict[str, Any]]]:
        if not self._single():
            return [] if traced(self) else [self._main_table()]
        exact = self._presented().exact
        tables = [self._main_table(), *([] if exact is None else exact._tables()[1:])]
        if self.scenario_efficiencies is not None:
            pairs = zip(self.problem.scenarios, self.scenario_efficiencies, strict=True)
            tables.append(
                [
                    {"scenario": k + 1, "changes": _changes(each.set), "efficiency": float(figure)}
                    for k, (each, figure) in enumerate(pairs)
                ]
            )
        return tables


def _changes(settings: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, str):
            return value
        return "another model" if isinstance(value, eqx.Module) else f"{float(value):.4g}"

    return ", ".join(f"{path} = {shown(value)}" for path, value in settings.items()) or "none"
