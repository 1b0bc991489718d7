"""Closed forms for a region outside the space (Section 4 of Dette and Schorning).

The gradients span a Chebyshev system, so the design that is best for the far end of the region sits
on the points where one of their combinations equioscillates. Its weights are proportional to the
absolute values of the Lagrange basis at that end.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from numpy.polynomial import Chebyshev, chebyshev

from .._curves.model import Model, own_mean, values_of
from .._problem.design import Design
from .._problem.group import is_counted
from .._problem.problem import Problem
from .._problem.spaces import compares_curves, dose_list, dose_range, region_of
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.values import Numbers, interval
from .._scoring.plans import check_problem

# The assumptions of the closed form are checked on a grid of this many doses.
_CHECKED_DOSES = 2001
_REMEZ_STEPS = 50


def _assume(holds: Bool[ArrayLike, "..."], assumption: str) -> None:
    """Raise an error that names the assumption, unless it holds everywhere."""
    if not np.all(holds):
        raise CurveDesignError(
            f"The closed form assumes that {assumption}, and here that fails. Use solve."
        )


def _locate_extremum(
    weight: Callable[[np.ndarray], np.ndarray], curve: Chebyshev, lower: float, upper: float
) -> float:
    """Where |weight(t) curve(t)| is largest on [lower, upper], by refining a grid."""
    for _ in range(5):
        t = np.linspace(lower, upper, 129)
        top = int(np.abs(weight(t) * curve(t)).argmax())
        lower = t[max(top - 1, 0)]
        upper = t[min(top + 1, 128)]
    return float(t[top])


def _equioscillation_points(
    weight: Callable[[np.ndarray], np.ndarray], count: int, space: np.ndarray
) -> np.ndarray:
    """The points where `weight` times a polynomial of degree count - 1 alternates between ±1.

    They are found by the Remez exchange algorithm.
    """
    points = space.mean() + np.ptp(space) / 2 * chebyshev.chebpts1(count)
    for _ in range(_REMEZ_STEPS):
        curve = Chebyshev.fit(
            points, (-1.0) ** np.arange(count) / weight(points), count - 1, domain=space
        )
        edges = [space[0], *np.sort(curve.roots().real), space[1]]
        points = np.array(
            [_locate_extremum(weight, curve, *pair) for pair in itertools.pairwise(edges)]
        )
        if np.abs(weight(points) * curve(points)).max() < 1 + 1e-12:
            break
    return points


def _polynomial_support(
    model: Model, space: np.ndarray, region: np.ndarray, weighted: bool
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The support points for a polynomial model, and a well-conditioned basis of its gradients."""
    count = len(model.names)

    def weight(t: np.ndarray) -> np.ndarray:
        return np.asarray(model.gradient(t))[..., 0]

    def basis(t: np.ndarray) -> np.ndarray:
        return weight(t)[:, None] * chebyshev.chebvander(
            (t - space.mean()) * 2 / np.ptp(space), count - 1
        )

    if not weighted:
        nodes = (chebyshev.chebpts2(count) + 1) / 2 if count > 1 else np.ones(1)
        return space[0] * (1 - nodes) + space[1] * nodes, basis
    inside, outside = (
        weight(np.linspace(ends[0], ends[1], _CHECKED_DOSES)) for ends in (space, region)
    )
    _assume(
        (inside[1:-1] > 0).all() and (inside >= 0).all() and (outside > 0).all(),
        "the weight function is positive on the space and the region",
    )
    right = region[0] >= space[1]
    _assume(
        np.diff(outside) * (1 if right else -1) >= -1e-14 * outside.max(),
        f"the weight function does not {'fall' if right else 'rise'} on the region",
    )
    return _equioscillation_points(weight, count, space), basis


def _nonlinear_support(
    model: Model, name: str, space: np.ndarray, region: np.ndarray
) -> np.ndarray:
    """The support points for the loglinear, Emax or Michaelis-Menten model."""
    lower, upper = space
    values = values_of(model)
    least = min(space[0], region[0])
    if name == "loglinear":
        _assume(
            model.known == ("offset",),
            'the offset of the loglinear model, and only it, is known (known=["offset"])',
        )
        _assume(least + values["offset"] > 0, "t + offset is positive on the space and the region")
        return space
    _assume(not model.known, "every parameter is estimated")
    if name == "emax":
        ed50 = values["ed50"]
        _assume(
            least + ed50 > 0 and ed50 > 0 and values["emax"] != 0,
            "ed50 and t + ed50 are positive, and emax is not 0",
        )
        return np.array(
            [
                lower,
                (2 * upper * lower + (upper + lower) * ed50) / (2 * ed50 + upper + lower),
                upper,
            ]
        )
    km = values["km"]
    _assume(
        least >= 0 and km > 0 and values["vmax"] != 0,
        "the doses are not negative, km is positive and vmax is not 0",
    )
    inner = km * upper * (np.sqrt(2) - 1) / ((2 - np.sqrt(2)) * upper + km)
    return np.array([max(inner, lower), upper])


def _closed_form_design(model: Model, space: np.ndarray, region: np.ndarray) -> Design:
    """One model's optimal design for extrapolating from `space` to `region`."""
    mean = own_mean(model)
    function = getattr(model.fn, "func", None)
    name = (
        "weighted"
        if hasattr(function, "weight")
        else ""
        if mean is None
        else mean.study.get("model", "")
    )
    basis: Callable[[np.ndarray], Numbers] = model.gradient
    if name in ("linear", "quadratic", "polynomial", "weighted"):
        _assume(not model.known, "every parameter is estimated")
        points, basis = _polynomial_support(model, space, region, name == "weighted")
    else:
        _assume(
            name in ("michaelis_menten", "emax", "loglinear"),
            "the model is a polynomial, weighted or not, Michaelis-Menten, Emax or loglinear",
        )
        points = _nonlinear_support(model, name, space, region)
    outwards = np.linspace(region[0], region[1], _CHECKED_DOSES)[
        :: 1 if region[0] >= space[1] else -1
    ]
    lagrange: Float[np.ndarray, "points doses"] = np.linalg.solve(
        basis(points).T, basis(outwards).T
    )
    far = np.abs(lagrange[:, -1])
    _assume(far > 0, "the curve is uncertain at the far end of the region")
    spread = (lagrange**2 / far[:, None]).sum(0)
    _assume(
        spread <= spread[-1] * (1 + 1e-10), "the variance is largest at the far end of the region"
    )
    return Design(points, far / far.sum())


def extrapolation_designs(problem: Problem) -> tuple[Design, ...]:
    """Compute the optimal designs in closed form, for p = ∞ and a region to one side of the space.

    This is Section 4 of Dette and Schorning. It covers polynomials with or without a weight
    function, the Michaelis-Menten and Emax models, and the loglinear model with a known offset. The
    designs are optimal for every allocation and every sigma.

    Args:
        problem: A problem that compares the curves on a `region` outside the space. Its responses
            are normal with a constant variance, and every design is free on an interval.

    Returns:
        The optimal design of each group.

    Raises:
        CurveDesignError: If an assumption of the closed form fails, which the message names, or the
            call is inside a JAX transformation.

    Examples:
        >>> line = cd.Group(cd.models.linear(e0=0, slope=1))
        >>> problem = cd.Problem((line, line), space=(0, 1), region=(1.5, 2))
        >>> design = cd.extrapolation_designs(problem)[0]
        >>> design.points.round(3).tolist(), design.weights.round(3).tolist()
        ([0.0, 1.0], [0.333, 0.667])
    """
    plain_values_only("extrapolation_designs", "Use solve there.")
    check_problem(problem)
    _assume(compares_curves(problem) and problem.target == "curve", "the target is the curve")
    is_plain = problem.max_doses is None and all(g.dropout is None for g in problem.groups)
    _assume(is_plain, "there is no dropout and no max_doses")
    _assume(problem.p == np.inf and problem.measure is None, "p is inf, over an interval")
    _assume(
        not (problem.shared or problem.common_design or problem.scenarios),
        "there are no shared, common_design or scenarios",
    )
    region = interval("region", region_of(problem), point=True)
    spaces = []
    for group in problem.groups:
        _assume(
            dose_list(problem, group) is None and group.design is None and group.observed is None,
            "each design is free on an interval, with nothing observed",
        )
        _assume(
            not is_counted(group) and group.variance is None and group.between is None,
            "the responses are normal with a constant variance",
        )
        spaces.append(np.asarray(dose_range(problem, group)))
    right = all(region[0] >= space[1] < region[1] for space in spaces)
    left = all(region[1] <= space[0] > region[0] for space in spaces)
    _assume(left or right, "the region lies outside the spaces, on the same side of all")
    return tuple(
        _closed_form_design(group.model, space, region)
        for group, space in zip(problem.groups, spaces, strict=True)
    )
