"""The result of `solve`."""

import weakref
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._formats.display import FORMAT, Tabular, percent_floor
from .._problem.design import Design
from .._problem.problem import Problem
from .._problem.values import traced
from .._runtime.errors import CurveDesignError
from .._search.pipeline import OPTIMAL, STATUSES
from .._theory.task import Atoms
from .plans import on_list, support

if TYPE_CHECKING:
    from .rounding import ExactDesign

# By the identity of a living Solution: an Equinox module can hold nothing beside its fields.
_exact: dict[int, "ExactDesign"] = {}


def design_rows(
    problem: Problem, designs: Any, allocation: Any, counts: Any = None
) -> list[dict[str, Any]]:
    """The table of doses, weights and subjects."""
    return [
        {
            "group": group.name,
            "dose": float(point),
            "weight": float(weight),
            "share of all": float(weight * allocation[k]),
        }
        | ({} if counts is None else {"subjects": int(counts[k][j])})
        for k, (group, design) in enumerate(zip(problem.groups, designs, strict=True))
        for j, (point, weight) in enumerate(zip(design.points, design.weights, strict=True))
    ]


def design_dicts(problem: Problem, designs: Any, counts: Any = None) -> list[dict[str, Any]]:
    """The designs in plain JSON types."""
    return [
        {
            "name": group.name,
            "points": np.asarray(design.points).tolist(),
            "weights": np.asarray(design.weights).tolist(),
        }
        | ({} if counts is None else {"counts": np.asarray(counts[k]).tolist()})
        for k, (group, design) in enumerate(zip(problem.groups, designs, strict=True))
    ]


def criterion_name(problem: Problem) -> str:
    """What the value is, in words."""
    if problem.scenarios and problem.robust == "maximin":
        return "one over the worst efficiency among the scenarios"
    norm = "the largest" if problem.p == np.inf else f"the L{float(problem.p):g} norm of the"
    averaged = ", averaged over the scenarios" if problem.scenarios else ""
    return f"n times {norm} variance of the difference{averaged}"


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
        rho: The measure on the region that proves the bound.
        scenario_efficiencies: The efficiency under each scenario, if there are any.
        problem: What was solved.
    """

    designs: tuple[Design, Design]
    allocation: Float[Array, "2"]
    value: Float[Array, ""]
    efficiency_bound: Float[Array, ""]
    status_code: Int[Array, ""]
    rho: Design
    scenario_efficiencies: Float[Array, " scenarios"] | None
    problem: Problem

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

    def _single(self) -> bool:
        return not traced(self) and np.ndim(self.value) == 0 and bool(np.isfinite(self.value))

    def _supports(self) -> tuple[tuple[Atoms, ...], "ExactDesign | None"]:
        if not self._single():
            raise CurveDesignError(
                "This Solution is traced, a batch, or has no designs. Take one solved problem from "
                "it first, as with jax.tree.map(lambda x: x[0], solution)."
            )
        return _rounded(self)

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types, with the study that reproduces it."""
        from .._problem.study_writer import describe

        designs, exact = self._supports()
        result = {
            "format": FORMAT,
            "status": self.status,
            "value": float(self.value),
            "efficiency_bound": float(self.efficiency_bound),
            "allocation": np.asarray(self.allocation).tolist(),
            "designs": design_dicts(self.problem, designs, exact and exact.counts),
            "rho": {
                key: np.asarray(getattr(self.rho, key)).tolist() for key in ("points", "weights")
            },
        }
        if exact is not None:
            result["rounded_efficiency"] = exact.efficiency
        if self.scenario_efficiencies is not None:
            result["scenario_efficiencies"] = np.asarray(self.scenario_efficiencies).tolist()
        return result | {"study": describe(self.problem)}

    @classmethod
    def from_dict(cls, result: dict[str, Any]) -> "Solution":
        """The solution that `to_dict` wrote. Its figures are read, not checked: see `certify`."""
        from .results import solution_from_dict

        return solution_from_dict(result)

    def _lead(self) -> list[str]:
        if not self._single():
            return [f"Status: {self.status}"]
        bound = percent_floor(float(self.efficiency_bound))
        lines = [
            f"Optimal design: its efficiency is proven to be at least {bound}."
            if self.certified
            else (
                "Not certified: this is the best design found, and its efficiency is at least "
                f"{bound}."
            ),
            f"Value: {float(self.value):.6g} ({criterion_name(self.problem)}).",
        ]
        if (exact := self._supports()[1]) is not None:
            lines.append(
                f"Rounded to {self.problem.n} subjects, its efficiency is {exact.efficiency:.2%}."
            )
        return lines

    def _tables(self) -> list[list[dict[str, Any]]]:
        if not self._single():
            if traced(self):
                return []
            columns = (
                np.ravel(each).tolist() for each in (self.status, self.value, self.efficiency_bound)
            )
            return [
                [
                    dict(zip(("status", "value", "efficiency_bound"), row, strict=True))
                    for row in zip(*columns, strict=True)
                ]
            ]
        designs, exact = self._supports()
        tables = [design_rows(self.problem, designs, self.allocation, exact and exact.counts)]
        if self.scenario_efficiencies is not None:
            tables.append(
                [
                    {
                        "scenario": k + 1,
                        "changes": _changes(each.set),
                        "efficiency": float(self.scenario_efficiencies[k]),
                    }
                    for k, each in enumerate(self.problem.scenarios)
                ]
            )
        return tables


def _rounded(solution: Solution) -> tuple[tuple[Atoms, ...], "ExactDesign | None"]:
    """The designs to show, and their counts. Those take a search, so they are kept for reuse."""
    from .rounding import round_design

    designs = tuple(support(Atoms(design.points, design.weights)) for design in solution.designs)
    if solution.problem.n is None:
        return designs, None
    if id(solution) not in _exact:
        _exact[id(solution)] = round_design(solution.problem, solution)
        weakref.finalize(solution, _exact.pop, id(solution), None)
    exact = _exact[id(solution)]
    # Tight limits can send a subject to a dose that has no weight.
    doses = [each.points for each in exact.designs]
    pairs = zip(doses, designs, strict=True)
    return tuple(Atoms(x, on_list(x, design)[0]) for x, design in pairs), exact


def _changes(settings: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, str):
            return value
        return "another model" if isinstance(value, eqx.Module) else f"{float(value):.4g}"

    return ", ".join(f"{path} = {shown(value)}" for path, value in settings.items()) or "none"
