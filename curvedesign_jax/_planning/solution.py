"""The result of `solve`."""

import weakref
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._formats.output.display import Tabular, percent_floor
from .._problem.design import Design
from .._problem.points import as_json
from .._problem.problem import Problem, names_of
from .._problem.study import check_format
from .._problem.study_writer import FORMAT, describe
from .._runtime.errors import CurveDesignError
from .._runtime.names import order_by_name
from .._runtime.precision import traced
from .._scoring.plans import atoms_of
from .._search.outcome import OPTIMAL, STATUSES
from .._theory.task import Atoms
from .listing import criterion_name
from .presentation import Presentation
from .scenario_summary import scenario_tables
from .schedule import mixed_model_note

# Keyed by the `id` of a living Solution, since an Equinox module can hold only its fields.
_presentations: dict[int, Presentation] = {}
_stored_subjects: dict[int, list[Atoms]] = {}


class Solution(Tabular, eqx.Module):
    """The result of `solve`: the optimal designs with their certificate. It prints as a table.

    Attributes:
        designs: The design of each group, sorted by dose. Under a JAX transformation its size is
            fixed: unused support points come last with weight 0, and a dose list is given whole.
            Of more than 2,048 arms, the support comes first among 1,024.
        allocation: Each group's share of the new subjects.
        value: The criterion of the designs: by default, n times the largest variance of the
            estimated difference.
        efficiency_bound: A proven lower bound on the efficiency of the designs.
        status_code: The position of `status` in
            `("optimal", "uncertified", "invalid", "singular")`.
        rho: The probability measure ρ that proves the bound. Its points are doses of the region, or
            for another target its levels or effects.
        scenario_efficiencies: The efficiency under each scenario, relative to the best design for
            that scenario alone; None without scenarios.
        problem: The problem that was solved.
        rho_by_contrast: How each weight of `rho` is split among the contrasts; None for one
            contrast, or under a JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1), n=120)
        >>> solution = cd.solve(problem)
        >>> solution.status, round(float(solution.value), 1)
        ('optimal', 11.9)
        >>> solution.to_frame()["subjects"].tolist()
        [20, 20, 20, 20, 20, 20]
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
        """`"optimal"` if the efficiency bound is within the tolerance of 1; else `"uncertified"`.

        Under a JAX transformation it can also be `"invalid"`, if a number is out of range or a
        model is not finite, or `"singular"`, if a parameter cannot be estimated. A batch gives an
        array of these. Text cannot be traced, so a traced solution gives `status_code`.
        """
        if traced(self.status_code):
            return self.status_code
        names = np.array(STATUSES)[np.asarray(self.status_code)]
        return names if names.ndim else str(names)

    @property
    def certified(self) -> Bool[Array, ""]:
        """Whether the status is `"optimal"`. It can be traced."""
        return self.status_code == OPTIMAL

    @property
    def expected_width(self) -> float | None:
        """The greatest expected width of the 95% band after rounding to `n`; None without `n`.

        It is in the unit of the response. For a potency or a target dose it is the fold-width: the
        upper end of an interval divided by its lower end.
        """
        exact = self._presented().exact
        return None if exact is None else exact.expected_width

    @property
    def warnings(self) -> list[str]:
        """What to know before using the design, each with what to do about it."""
        shown = self._presented()
        return [
            *shown.notes,
            *shown.dose_warnings,
            *([] if shown.exact is None else shown.exact.warnings),
        ]

    def _is_one_solution(self) -> bool:
        """Whether this is one untraced solution with a finite value, and so can be presented."""
        return not traced(self) and np.ndim(self.value) == 0 and bool(np.isfinite(self.value))

    def _presented(self) -> Presentation:
        if not self._is_one_solution():
            raise CurveDesignError(
                "This Solution is traced, a batch, or has no designs. Take one solved problem from "
                "it first, as with jax.tree.map(lambda x: x[0], solution)."
            )
        if id(self) not in _presentations:
            _presentations[id(self)] = Presentation(
                self.problem, self.designs, self.allocation, _stored_subjects.get(id(self))
            )
            weakref.finalize(self, _presentations.pop, id(self), None)
        return _presentations[id(self)]

    def to_dict(self) -> dict[str, Any]:
        """Convert the solution to plain JSON types.

        Returns:
            The designs and their certificate, with the `study` that reproduces them.

        Raises:
            CurveDesignError: If the solution is traced, is a batch, or has no designs.
        """
        shown = self._presented()
        rho = {key: as_json(getattr(self.rho, key)) for key in ("points", "weights")}
        result = {
            "format": FORMAT,
            "status": self.status,
            "value": float(self.value),
            "efficiency_bound": float(self.efficiency_bound),
            "allocation": np.asarray(self.allocation).tolist(),
            "designs": shown.stored_designs(),
            "rho": rho,
        }
        optional = {
            "rho_by_contrast": self.rho_by_contrast,
            "rounded_efficiency": shown.exact and shown.exact.efficiency,
            "scenario_efficiencies": self.scenario_efficiencies,
            "warnings": [*shown.notes, *shown.dose_warnings] or None,
        }
        result |= {key: np.asarray(v).tolist() for key, v in optional.items() if v is not None}
        return result | {"study": describe(self.problem)}

    @classmethod
    def from_dict(cls, result: dict[str, Any]) -> "Solution":
        """Read a stored solution. Its figures are not recomputed: use `certify` to check them.

        Args:
            result: What `to_dict` returned, or the parsed output of `curvedesign design --json`.

        Returns:
            The solution, with its problem.

        Raises:
            CurveDesignError: If the result is incomplete, has a later format, or is of a problem
                with a Python function.
        """

        def optional(key: str) -> np.ndarray | None:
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
            subjects = _read_subjects([result["designs"][k] for k in order], fields[7])
        except CurveDesignError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CurveDesignError(
                f"This is not a whole result of solve ({error!r}). Solve its study again."
            ) from None
        solution = cls(*fields)
        if subjects is not None:
            _stored_subjects[id(solution)] = subjects
            weakref.finalize(solution, _stored_subjects.pop, id(solution), None)
        return solution

    def _proof(self, *, before_rounding: bool) -> str:
        """The sentence that states the proven bound on the efficiency."""
        bound = percent_floor(float(self.efficiency_bound))
        efficiency = "before rounding, its efficiency" if before_rounding else "its efficiency"
        if self.certified:
            return f"Optimal design: {efficiency} is proven to be at least {bound}."
        return (
            f"Not certified: this is the best design found, and {efficiency} is at least {bound}."
        )

    def _lead(self) -> list[str]:
        if not self._is_one_solution():
            return [f"Status: {self.status}"]
        shown = self._presented()
        return [
            *shown.headline,
            self._proof(before_rounding=shown.exact is not None),
            *shown.remarks,
            *shown.unchecked_shape,
            f"Value: {float(self.value):.6g} ({criterion_name(self.problem)}).",
            *([] if shown.exact is None else shown.exact._outlook.sentences),
            *mixed_model_note(self.problem),
            *self.warnings,
        ]

    def _main_table(self) -> list[dict[str, Any]]:
        if not self._is_one_solution():
            figures = {
                "status": self.status,
                "value": self.value,
                "efficiency_bound": self.efficiency_bound,
            }
            columns = (np.ravel(each).tolist() for each in figures.values())
            return [dict(zip(figures, row, strict=True)) for row in zip(*columns, strict=True)]
        return self._presented().rows()

    def _tables(self) -> list[list[dict[str, Any]]]:
        if not self._is_one_solution():
            return [] if traced(self) else [self._main_table()]
        exact = self._presented().exact
        tables = [self._main_table(), *([] if exact is None else exact._tables()[1:])]
        if self.scenario_efficiencies is not None:
            tables += scenario_tables(self.problem, self.scenario_efficiencies)
        return tables


def _read_subjects(designs: list[dict[str, Any]], problem: Problem) -> list[Atoms] | None:
    """The counts in stored designs, or None if any are missing or they do not sum to n."""
    if any(len(each.get("counts", ())) != len(each["points"]) for each in designs):
        return None
    points = [atoms_of(problem, Design(each["points"])).points for each in designs]
    found = [Atoms(x, np.array(d["counts"], int)) for x, d in zip(points, designs, strict=True)]
    if sum(each.weights.sum() for each in found) != problem.n:
        return None
    return [Atoms(x[c > 0], c[c > 0]) if c.any() else Atoms(x, c) for x, c in found]
