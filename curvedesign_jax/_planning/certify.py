"""The equivalence theorem as a check of any design, without solving."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._formats.output.display import Tabular, percent_floor
from .._problem import tolerances
from .._problem.arms import GivenPoints
from .._problem.design import Design, unchecked
from .._problem.points import Points, PointsLike
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves
from .._runtime.compiled import Compiled, plain_values_only
from .._runtime.errors import CurveDesignError, unknown
from .._runtime.linalg import best, take
from .._runtime.precision import Layout, float64, pack, to_host, unpack
from .._runtime.values import Numbers, numbers
from .._scoring.allowed import infeasibility
from .._scoring.arm_diagnosis import dependent_visits
from .._scoring.diagnosis import explain
from .._scoring.plans import DesignsLike, VectorLike, atoms_of, by_group
from .._scoring.scores import goal_of
from .._search.effort import effort_for
from .._theory.basis import Basis
from .._theory.bound import Verdict, Witness, assess
from .._theory.comparison import contrasts_at, transformed
from .._theory.criterion import TINY, flat, peak_count, variance_peaks
from .._theory.information import Plan, precision_of, squared_length
from .._theory.mesh import thinned
from .._theory.peaks import Peaks
from .._theory.quadrature import quadrature
from .._theory.sensitivity import sensitivity
from .._theory.tables import h_tables
from .._theory.task import Task
from .listing import criterion_name
from .schedule import arm_cells
from .scoring import compared_at, index_set, stated
from .solve import measure_of, solve
from .witness import columns, masses

# Extra support points for ρ beside the peaks of φ, divided among the scenarios and contrasts.
_SPARE_ATOMS = 48
# The most atoms of one scenario in a linear program.
_MOST_ATOMS = 400
# Passes over a long list of arms, in search of those that limit the bound.
_PASSES = 8
# A peak of φ counts as extremal if it is within this fraction of the highest.
_EXTREMAL_TOLERANCE = 1e-5


def _first_witness(
    layout: Layout, vector: Array, basis: Basis
) -> tuple[Witness, Peaks, Array, Array]:
    """Make a first guess at the measure ρ that certifies a packed task and plan.

    Returns:
        The witness, the peaks of φ, the root R with R M Rᵀ = I, and c at the witness's points in
        coordinates in which M = I.
    """
    task, plan = unpack(layout, vector)
    precision = precision_of(task, basis, plan)
    peaks = variance_peaks(task, basis, precision, peak_count(task))
    rows = (task.scenarios, task.contrasts)
    if not task.supremum:
        points, weights = quadrature(task, basis, peaks.points, fine=False)
        order = jnp.argsort(points)
        points = take(points, order)
        weights = take(weights, order)
    else:
        count = min(peaks.heights.shape[-1], 4 * _SPARE_ATOMS)
        points = take(peaks.points, best(peaks.heights, count))
        if task.measure is None and (spare := _SPARE_ATOMS // (task.scenarios * task.contrasts)):
            grid = thinned(basis.region, spare)
            points = jnp.concatenate([points, jnp.broadcast_to(grid, (*rows, grid.size))], -1)
        weights = jnp.ones_like(points)
    standardised_c = transformed(task, precision.standardiser, contrasts_at(task, points))
    variance = squared_length(standardised_c)
    ratio = variance / jnp.where(weights > 0, variance, 0.0).max((1, 2), keepdims=True)
    mass = weights * jnp.minimum(ratio, 1.0) ** (1 / jnp.maximum(task.softness, 1e-9))
    return (
        Witness(points, mass, weights, jnp.ones(task.scenarios)),
        peaks,
        precision.root,
        standardised_c,
    )


def _candidate_measures(
    task: Task, witness: Witness, variance: np.ndarray
) -> Float[np.ndarray, "scenarios atoms points"]:
    """The measures of which ρ is a mixture, each as weights on the witness's points.

    For p = ∞ each is a single dose. For a small p the only one is proportional to φ^p λ. For a
    large p that measure is split into one part for each peak of φ.
    """
    mass = flat(witness.mass)
    weights = flat(witness.weights)
    if task.supremum:
        highest = np.argsort(-variance)[:, :_MOST_ATOMS]
        return 1.0 * (highest[..., None] == np.arange(variance.shape[1]))
    if task.softness > tolerances.SHARP:
        return np.asarray(mass / mass.sum(-1, keepdims=True))[:, None]
    rising = np.diff(variance, prepend=0.0) > -1e-12 * variance
    starts = (rising & ~np.roll(rising, 1, -1)) | (
        np.arange(variance.shape[1]) % witness.mass.shape[2] == 0
    )
    peak_number = np.cumsum(starts | (task.measure is not None), -1).clip(
        0, _MOST_ATOMS // task.scenarios + _SPARE_ATOMS
    )
    in_peak = (peak_number[:, None] == np.unique(peak_number)[:, None]) & (weights > 0)[:, None]
    logs = np.where(in_peak, (np.log(variance + TINY) / task.softness)[:, None], -1e300)
    parts = weights[:, None] * np.exp(logs - logs.max(-1, keepdims=True))
    return parts / parts.sum(-1, keepdims=True)


def _optimised_witnesses(
    task: Task,
    basis: Basis,
    plan: Plan,
    witness: Witness,
    root: np.ndarray,
    standardised_c: np.ndarray,
    promising: list[np.ndarray],
) -> Iterator[Witness]:
    """Yield further witnesses, each a mixture of the candidate measures from a linear program."""
    variance = flat(squared_length(standardised_c))  # type: ignore[arg-type]
    atoms = _candidate_measures(task, witness, variance)
    if atoms.shape[1] == 1 and not task.maximin:
        return
    scale = np.asarray(1 / task.reference if task.maximin else task.prior)[:, None, None]
    scale = scale / (scale[:, 0, 0] @ (atoms @ variance[..., None]).max((1, 2)))
    parts = (atoms * scale).reshape(*atoms.shape[:2], task.contrasts, -1)
    targets = np.zeros((task.scenarios, task.blocks, atoms.shape[1], task.width, task.width))
    for (k, side), block in np.ndenumerate(task.sides):
        c = standardised_c[:, k, side]
        targets[:, block] += np.einsum("sap,sip,sjp->saij", parts[:, :, k], c, c, optimize=True)

    def solved() -> Iterator[np.ndarray]:
        table = columns(task, basis, plan, root, targets, promising)
        return masses(task, np.asarray(plan.allocation), table)

    # Each assessment of a long list adds to `promising`, and so changes the next program.
    counts = [*[1] * (_PASSES * task.has_long_lists), None]
    for mass in (each for count in counts for each in itertools.islice(solved(), count)):
        mixed = ((mass + TINY)[:, None] @ atoms).reshape(witness.mass.shape)
        yield witness._replace(shares=mass.sum(-1), mass=mixed)


def _assess(layout: Layout, vector: Array, basis: Basis, witness: Witness) -> Verdict:
    task, plan = unpack(layout, vector)
    count = 2 * peak_count(task) + min(plan.designs.points.shape[1], 32)
    return assess(task, basis, plan, witness, count, peak_count(task))


_compiled_first_witness = Compiled(_first_witness, static=1)
_compiled_assess = Compiled(_assess, static=1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate(Tabular):
    """The result of `certify`: a proven lower bound on the efficiency of some designs.

    Attributes:
        value: The criterion of the designs. It is infinite if they are singular.
        efficiency_bound: A lower bound on their efficiency, from the equivalence theorem.
        status: `"optimal"` if the bound is within the tolerance of 1, or else `"uncertified"`.
        rho: The probability measure ρ that proves the bound. Its points are doses of the region, or
            for another target its levels or effects.
        extremal_points: The doses, levels or effects at which the variance function is largest.
        shares: Each group's share of the variance, averaged with `rho`. They are equal if the
            groups have shared parameters.
        sensitivities: Each group's sensitivity function of the dose: what an observation there is
            worth, relative to the average over the design. Without limits on the weights, an
            optimal design keeps it at or below 1, with 1 at its support points.
        problem: The problem for which the designs were certified.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> solution = cd.solve(problem)
        >>> certificate = cd.certify(problem, solution)
        >>> certificate.status
        'optimal'
        >>> certificate.sensitivity("a", solution.designs[0].points).round(2).tolist()
        [1.0, 1.0, 1.0]
    """

    value: float
    efficiency_bound: float
    status: str
    rho: Design
    extremal_points: GivenPoints
    shares: Float[np.ndarray, " groups"]
    sensitivities: tuple[Callable[[PointsLike], np.ndarray], ...]
    problem: Problem

    def sensitivity(self, group: int | str, t: PointsLike) -> Float[np.ndarray, "..."]:
        """Evaluate a group's sensitivity function.

        Args:
            group: The group's name, or its position from 0.
            t: A dose, or an array of doses. With named variables or visits, a list of arms, as
                `Design` takes them.

        Returns:
            The sensitivity at each dose, divided by its average over the group's design.

        Raises:
            CurveDesignError: If the problem has no such group.
        """
        names = names_of(self.problem)
        if group not in (*range(len(names)), *names):
            raise unknown("group", group, names)
        return self.sensitivities[names.index(group) if isinstance(group, str) else group](t)

    def _lead(self) -> list[str]:
        return [
            f"The efficiency is proven to be at least {percent_floor(self.efficiency_bound)}.",
            f"Value: {self.value:.6g} ({criterion_name(self.problem)}).",
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        order = np.sort(np.argsort(-self.rho.weights)[:20])
        if isinstance(points := self.rho.points, Points):
            arms = atoms_of(self.problem, self.rho).points
            return [
                [
                    arm_cells(self.problem, arms[k]) | {"rho": float(self.rho.weights[k])}
                    for k in order
                ]
            ]
        key = "dose" if compares_curves(self.problem) else "level"
        return [[{key: float(points[k]), "rho": float(self.rho.weights[k])} for k in order]]


def _relative_sensitivity(
    task: Task,
    basis: Basis,
    plan: Plan,
    root: Float[Numbers, "scenarios blocks rows rows"],
    target: Float[Numbers, "scenarios blocks rows rows"],
    group: int,
    t: PointsLike,
) -> np.ndarray:
    """A group's sensitivity at the doses `t`, divided by its mean under the group's design."""
    if task.arms is None:
        shape = (doses := numbers("t", t)).shape
        doses = doses.reshape(-1)
    else:
        doses = task.arms.form.coordinates(Design(t).points, "t")
        shape = doses.shape[:1]
    design = by_group(plan.designs)[group]
    asked = range(task.groups) if task.common else [group]

    def at(points: np.ndarray) -> np.ndarray:
        own = [points if k in asked else points[:1] for k in range(task.groups)]
        tables = h_tables(task, basis, own)
        total: Numbers = 0.0
        for k in asked:
            h = root[:, k % task.blocks] @ tables[k]
            share = plan.allocation[k] if task.common else 1
            total += share * sensitivity(h, target[:, k % task.blocks]).sum(0)
        return total

    return (at(doses) / max(at(design.points) @ design.weights, TINY)).reshape(shape)


def _feasible_plan(
    problem: Problem, designs: DesignsLike, allocation: VectorLike | None
) -> tuple[Task, Basis, Plan]:
    """The task, basis and plan of the user's designs. It raises if the problem forbids them."""
    plain_values_only("certify", "Use solve or criterion there.")
    task, basis, plan = stated(problem, designs, allocation)
    if fault := infeasibility(problem, task, by_group(plan.designs), plan.allocation):
        raise CurveDesignError(fault)
    return task, basis, plan


def _extremal_points(peaks: Peaks) -> np.ndarray:
    """The distinct points, sorted, at which φ reaches its maximum in some scenario."""
    heights = np.asarray(peaks.heights)
    points = np.sort(
        np.asarray(peaks.points)[
            heights >= (1 - _EXTREMAL_TOLERANCE) * heights.max((1, 2), keepdims=True)
        ]
    )
    return points[np.diff(points, prepend=-np.inf) > 1e-6 * np.abs(points - points[:1])]


def certify(
    problem: Problem,
    designs: DesignsLike,
    *,
    allocation: VectorLike | None = None,
    tolerance: float = tolerances.CERTIFIED,
) -> Certificate:
    """Prove a lower bound on the efficiency of given designs, by the equivalence theorem.

    The theorem holds for any measure ρ on the region, and ρ is chosen to make the bound large. The
    optimum is not needed, and is sought only if the problem has `max_doses`.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        allocation: Each group's share of the subjects. The default is the allocation of a result
            passed as `designs`, or else the problem's. If the problem's is `"optimal"`, the best
            one for these designs is found.
        tolerance: The status is `"optimal"` if the efficiency bound is at least `1 - tolerance`.

    Returns:
        The bound, with the measure and the sensitivity functions that prove it. Singular designs
        have the bound 0.

    Raises:
        CurveDesignError: If the problem does not allow the designs or the allocation, a model is
            not finite or cannot be estimated, or the call is inside a JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> certificate = cd.certify(problem, cd.Design([0, 0.2, 1]))
        >>> certificate.status, round(certificate.efficiency_bound, 2)
        ('uncertified', 0.98)
    """
    goal = goal_of(tolerance)
    with float64():
        task, basis, plan = _feasible_plan(problem, designs, allocation)
        packed = pack((task, plan))
        witness, peaks, root, standardised_c = to_host(_compiled_first_witness(*packed, basis))
        verdict = to_host(_compiled_assess(*packed, basis, witness))
        if np.isnan(verdict.value):
            explain(problem, task, effort_for(task), solving=False)
            raise dependent_visits()
        promising = [verdict.entries]
        others = (
            _optimised_witnesses(task, basis, plan, witness, root, standardised_c, promising)
            if np.isfinite(verdict.value)
            else ()
        )
        for other in others:
            found = to_host(_compiled_assess(*packed, basis, other))
            promising.append(found.entries)
            verdict = found if found.bound > verdict.bound else verdict
            if verdict.bound > 1 - tolerances.CERTIFIED / 10:
                break
    bound = float(verdict.bound)
    regular = np.isfinite(verdict.value)
    if problem.max_doses is not None and regular and bound < goal:
        # The theorem compares with the whole list. Only a search bounds the allowed subsets.
        best = solve(problem, tolerance=tolerance)
        bound = max(bound, min(float(best.value * best.efficiency_bound / verdict.value), 1.0))
    doses = np.unique(task.region if task.arms is None else basis.region[:1])
    rho = unchecked(compared_at(task, doses), np.full(doses.size, 1 / doses.size))
    extremal = np.empty(0)
    shares = np.ones(task.groups)
    if regular:
        rho = measure_of(problem, task, witness.points, verdict.beta)[0]
        extremal = _extremal_points(peaks)
        shares = shares * verdict.own
    if task.targets is not None:
        extremal = np.asarray(index_set(problem, task))[extremal.astype(int)]
    of_group = functools.partial(_relative_sensitivity, task, basis, plan, root, verdict.target)
    return Certificate(
        float(verdict.value),
        bound,
        "optimal" if bound >= goal else "uncertified",
        rho,
        compared_at(task, extremal),
        shares / shares.sum(),
        tuple(functools.partial(of_group, k) for k in range(task.groups)),
        problem,
    )


def paper_bound(problem: Problem, designs: DesignsLike) -> float:
    """Compute the efficiency bound of Theorem 3.3 of Dette and Schorning, for comparison.

    For p = ∞ it takes the extremal points one at a time, and so can stay far below 1 even at the
    optimum. It compares only with designs of the same allocation, even if the problem's is
    `"optimal"`. Use `certify` to judge a design.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.

    Returns:
        The theorem's lower bound on the efficiency of the designs, or 0 if they are singular.

    Raises:
        CurveDesignError: If the problem has several contrasts, `shared`, `common_design`,
            `scenarios`, `observed` or limits on the weights; if it does not allow the designs; or
            if the call is inside a JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> solution = cd.solve(problem)
        >>> round(cd.paper_bound(problem, solution), 2)
        0.33
        >>> round(cd.certify(problem, solution).efficiency_bound, 2)
        1.0
    """
    with float64():
        task, basis, plan = _feasible_plan(problem, designs, None)
        options = task.shared or task.common or problem.scenarios or task.observed or task.limited
        if options or task.contrasts > 1:
            raise CurveDesignError(
                "The paper's bound does not cover several contrasts, shared, common_design, "
                "scenarios, observed or limits on the weights. Use certify."
            )
        packed = pack((task, plan))
        witness, peaks, _, _ = to_host(_compiled_first_witness(*packed, basis))
        witnesses = [witness]
        if task.supremum:
            even = np.ones_like(witness.mass)
            witnesses = [
                witness._replace(points=even * point, mass=even)
                for point in _extremal_points(peaks)
            ]
        verdicts = [to_host(_compiled_assess(*packed, basis, each)) for each in witnesses]
    bounds = [
        each.own.sum() / (plan.allocation @ each.most)
        for each in verdicts
        if np.isfinite(each.value)
    ]
    return float(min(bounds, default=0.0))
