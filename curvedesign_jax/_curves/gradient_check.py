"""Whether JAX's gradient of a user's function agrees with the function's own differences.

Each estimated parameter walks a quarter of its size away from its value. The function must change
by the integral of its derivative along the way. So long a walk sees the stairs of a table or a
bisection, on which a small difference is as flat as the derivative, and it outgrows the noise of
an adaptive solver. Agreement in one direction is enough, since the other may hold a jump or leave
the function's domain.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._runtime.compiled import Compiled
from .._runtime.continuity import follows_chain_rule
from .._runtime.errors import CurveDesignError
from .._runtime.options import QUICK
from .._runtime.padding import padded
from .._runtime.precision import Layout, float64, pack, traced, unpack
from .._runtime.programs import Program, primitives_in
from .._runtime.rewriting import nan_for_error, rewritten
from .._runtime.values import namespace
from .functions import Snapshot, point_shape, point_text
from .model import (
    Model,
    gradient_of,
    mean_at,
    off_zero,
    positions_of,
    values_of,
    variables_of,
    with_values,
)
from .targets import function_target

# The length of a walk, as a share of the parameter; for a parameter of 0, the length itself.
_REACH = 0.25
# A derivative may miss this share of the change at its own dose,
_OWN_SHARE = 0.01
# and this share of the largest change at any dose: far out in a tail, only rounding is left.
_LARGEST_SHARE = 1e-4
# A loop ends at some tolerance, below which the function does not follow its parameters.
_LARGEST_SHARE_OF_LOOP = 1e-2
# The error of a value, as a share of it, if a part of the function is computed in float32.
_ROUNDING = 1e-6
# What an adaptive solver with a tolerance of 1e-3 may add, as a share of the largest value.
_SOLVER_ERROR = 3e-3
# Such a solver can err by more, but in jumps. So its derivative counts as wrong only if it is off
# by the first share of the change, and to the same side, in the second share of a walk's steps.
_SOLVER_SHARE = 0.05
_STEADY = 0.8
# Longer lists of doses are thinned to this many. Shorter ones are padded, to share a kernel.
_MOST_DOSES = 1024
_MOST_DOSES_OF_SOLVER = 64
_DOSES_A_STEP = 32
# Doses in equal ratios reach down to this share of an interval.
_LOWEST = 1e-9
_THE_DOSE = "the dose"


@functools.lru_cache(64)
def _operations(program: Program) -> set[str]:
    return primitives_in(program.jaxpr)


class Subject(NamedTuple):
    """What is checked: a frozen model, or a target function of its parameters.

    Attributes:
        in_dose: Whether the model's slope in the dose is checked too. A target dose rests on it.
    """

    model: Model
    target: Snapshot | None = None
    in_dose: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """What the derivatives are in."""
        return (*self.model.estimated, *[_THE_DOSE] * self.in_dose)

    @property
    def function(self) -> Any:
        """The function that is differentiated: a snapshot, if it is the user's."""
        return self.model.fn if self.target is None else self.target

    @property
    def is_adaptive(self) -> bool:
        """Whether it has a loop whose choice of steps has no derivative, as in an ODE solver."""
        used = _operations(self.function.program)
        return "while" in used and bool(used & {"stop_gradient", "custom_vjp_call"})

    @property
    def needs_check(self) -> bool:
        """Whether it is the user's, and its operations leave room for a wrong derivative."""
        if not isinstance(self.function, Snapshot):
            return False
        model = self.model
        positions = positions_of(model)
        moving = {positions[name] - len(positions) for name in model.estimated}
        if self.in_dose:
            moving.add(-len(positions) - 1)
        return not follows_chain_rule(self.function.program, frozenset(moving))


class Mismatch(NamedTuple):
    """For each parameter, the dose at which its derivative is most wrong, if it is at any.

    Attributes:
        by_derivative: The mean of the derivative along the walk at that dose.
        by_difference: The difference quotient between the walk's ends.
    """

    is_wrong: Bool[Array, " parameters"]
    dose: Float[Array, " parameters"]
    by_derivative: Float[Array, " parameters"]
    by_difference: Float[Array, " parameters"]


class _Walk(NamedTuple):
    """Nodes from 0 to ±1, and for the step to each node, the weights of a quadrature.

    Attributes:
        before: The weight of the derivative at the step's start.
        after: That of the derivative at its end.
        is_fine: Whether the steps are so many that their scatter measures the walk's own error.
    """

    nodes: Any
    before: Any
    after: Any
    count: Any
    is_fine: Any


def _walks() -> _Walk:
    """Simpson's rule up and down, which settles a smooth function; then many trapezoids."""
    # Steps that double from almost nothing follow a kink or a narrow feature beside the start.
    fine = np.r_[0.0, 2.0 ** np.arange(-24, 0) / 24, np.arange(1, 25) / 24]
    halves = np.diff(fine, prepend=0.0) / 2
    simpson = np.zeros((3, fine.size))
    simpson[:, 1:3] = [[1 / 2, 1], [1 / 6, 1 / 3], [1 / 3, 1 / 6]]
    trapezoids = np.stack([fine, halves, halves])
    tables = np.stack([simpson, -simpson, trapezoids, -trapezoids], 1)
    counts = np.array([3, 3, fine.size, fine.size])
    return _Walk(tables[0], tables[1], tables[2], counts, counts > 3)


class _Sums(NamedTuple):
    """What a walk has met at each dose, for as long as the function was finite there.

    Attributes:
        change: That of the function's value.
        integral: That of its derivative.
        travel: The sum of the sizes of the steps' changes.
        scatter: The sum of the sizes of the steps' mismatches.
        bending: How far the integral can be off where the derivative is monotone in each step.
        drift: The length of the steps with a clear mismatch, each with the sign of that.
        length: How far the walk came.
    """

    change: Array
    integral: Array
    travel: Array
    scatter: Array
    bending: Array
    drift: Array
    length: Array


def _walked(
    at: Callable[[Array], tuple[Array, Array]], walk: _Walk, zero: Array
) -> tuple[_Sums, Array]:
    """The sums along a walk, and the values at its start. `at` gives values and derivatives."""

    def step(k: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        sums, start, last_value, last_slope, is_finite = state
        value, slope = at(walk.nodes[k])
        is_finite &= jnp.isfinite(value) & jnp.isfinite(slope)
        change = value - last_value
        integral = walk.before[k] * last_slope + walk.after[k] * slope
        bending = abs(walk.after[k] * (slope - last_slope))
        length = walk.nodes[k] - walk.nodes[k - 1]
        missed = change - integral
        drift = length * jnp.sign(missed) * (abs(missed) > _SOLVER_SHARE * abs(change))
        terms = _Sums(change, integral, abs(change), abs(missed), bending, drift, length + zero)
        counts = is_finite & (k > 0)
        sums = jax.tree.map(lambda old, new: old + jnp.where(counts, new, 0.0), sums, terms)
        return sums, jnp.where(is_finite & (k == 0), value, start), value, slope, is_finite

    blank = (_Sums(*[zero] * len(_Sums._fields)), zero, zero, zero, zero == 0)
    return jax.lax.fori_loop(0, walk.count, step, blank)[:2]


def _agrees(subject: Subject, sums: _Sums, start: Array, is_fine: Array) -> Array:
    """Whether the integral is as near to the change as that of a right derivative must be."""
    missed = abs(sums.change - sums.integral)
    size = abs(start)
    allowed = _OWN_SHARE * sums.travel + _ROUNDING * size
    if subject.target is None:
        # The entries of a target have units of their own, but those of a curve are alike.
        has_loop = _operations(subject.function.program) & {"while", "scan"}
        allowed += (_LARGEST_SHARE_OF_LOOP if has_loop else _LARGEST_SHARE) * sums.travel.max()
        size = size.max()
    # Noise gives mismatches of both signs, and a missing part of the derivative those of one.
    allowed += jnp.where(is_fine, sums.bending + sums.scatter - missed, 0.0)
    if not subject.is_adaptive:
        return ~(missed > allowed)
    allowed += _SOLVER_SHARE * sums.travel + _SOLVER_ERROR * size
    is_erratic = is_fine & (abs(sums.drift) < _STEADY * abs(sums.length))
    # Where a state has died out, the steps are barely stable, and their derivative is noise.
    is_at_rest = abs(sums.change) <= _SOLVER_ERROR * size
    return ~(missed > allowed) | is_erratic | is_at_rest


def _values_and_gradients(subject: Subject, doses: Array, theta: Array) -> tuple[Array, Array]:
    """The values at other parameters, and their gradients as (parameters, doses)."""
    model = subject.model

    def changes(numbers: Any) -> dict[str, Array]:
        return dict(zip(model.estimated, numbers, strict=False))

    if subject.target is not None:
        values, rows = function_target(with_values(model, changes(theta)), subject.target)
        return values, jnp.stack(rows)

    def at_dose(t: Array) -> tuple[Array, list[Array]]:
        def mean(numbers: list[Array]) -> Array:
            # The dose's own parameter is a factor on it.
            dose = t * numbers[-1] if subject.in_dose else t
            return mean_at(model, dose, changes(numbers))

        return gradient_of(model, mean, list(theta))

    values, rows = jax.vmap(at_dose)(off_zero(model, doses))
    return values, jnp.stack(rows)


def _mismatch(layout: Layout, vector: Array, doses: Array, reach: Array) -> Mismatch:
    """The check of a packed subject. `reach` has the length of each parameter's four walks."""
    subject = unpack(layout, vector)
    values = values_of(subject.model)
    theta = jnp.stack([values[name] for name in subject.model.estimated] + [1.0] * subject.in_dose)
    # A walk may leave the function's domain, which is no fault of the user's.
    evaluate = rewritten(functools.partial(_values_and_gradients, subject, doses), nan_for_error)
    if subject.target is not None:
        doses = jnp.arange(float(subject.target.program.jaxpr.outvars[0].aval.size))
    zero = jnp.zeros(len(doses))

    def of_parameter(k: Array) -> Mismatch:
        size = jnp.where(theta[k] == 0, 1.0, abs(theta[k]))

        def attempt(state: tuple[Array, ...], planned: tuple[_Walk, Array]) -> tuple[Any, None]:
            is_open, figures = state
            walk, share = planned
            length = share * size

            def at(node: Array) -> tuple[Array, Array]:
                value, rows = evaluate(theta + (np.arange(theta.size) == k) * node * length)
                return value, rows[k] * length

            count = jnp.where(is_open.any() & (share > 0), walk.count, 0)
            sums, start = _walked(at, walk._replace(count=count), zero)
            missed = abs(sums.change - sums.integral)
            has_walked = jnp.where(walk.is_fine, sums.length != 0, abs(sums.length) == 1)
            agrees = _agrees(subject, sums, start, walk.is_fine)
            slopes = jnp.stack([sums.integral, sums.change]) / (sums.length * length)
            figures = jnp.where(has_walked, jnp.vstack([missed, slopes]), figures)
            return (is_open & ~(has_walked & agrees), figures), None

        blank = (zero == 0, jnp.stack([zero] * 3))
        is_open, (missed, *slopes) = jax.lax.scan(attempt, blank, (_walks(), reach[k]))[0]
        worst = (is_open * missed).argmax()
        return Mismatch(
            is_open[worst] & (missed[worst] > 0), doses[worst], slopes[0][worst], slopes[1][worst]
        )

    return jax.lax.map(of_parameter, np.arange(theta.size))


# It runs for a moment, so optimising it would not pay.
_compiled = Compiled(_mismatch, static=1, options=QUICK)


def _thinned(subject: Subject, doses: Any) -> Any:
    most = _MOST_DOSES_OF_SOLVER if subject.is_adaptive else _MOST_DOSES
    return doses[np.linspace(0, len(doses) - 1, min(len(doses), most)).round().astype(int)]


def _full_reach(subject: Subject) -> Float[np.ndarray, "parameters walks"]:
    return np.full((len(subject.names), 4), _REACH)


def _unless_refused(run: Callable[[np.ndarray], Mismatch], reach: np.ndarray) -> Mismatch | None:
    """The check, or None if the model calls a function on the host that raises an error."""
    try:
        return run(reach)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "callback" not in str(error).lower():
            raise
        return None


def _accepted_reach(
    subject: Subject, run: Callable[[np.ndarray], Mismatch]
) -> Float[np.ndarray, "parameters walks"]:
    """The walks, less those in a direction in which the model's host function refuses a value."""
    reach = _full_reach(subject)
    for k, side in np.ndindex(len(reach), 2):
        alone = np.zeros_like(reach)
        alone[k, side::2] = _REACH
        if _unless_refused(run, alone) is None:
            reach[k, side::2] = 0
    return reach


@functools.lru_cache(256)
def _known_mismatch(layout: Layout, numbers: bytes, listed: bytes) -> Mismatch:
    """The check of plain values, which are bytes so that a repeated call is remembered."""
    vector = np.frombuffer(numbers)
    subject = unpack(layout, vector)
    shape = point_shape(variables_of(subject.model)) if subject.target is None else ()
    distinct = np.unique(np.frombuffer(listed).reshape(-1, *shape), axis=0)
    doses = padded(_thinned(subject, distinct), _DOSES_A_STEP)

    def run(reach: np.ndarray) -> Mismatch:
        return jax.tree.map(np.asarray, _compiled(layout, vector, doses, reach))

    with jax.core.eval_context(), float64():
        return _unless_refused(run, _full_reach(subject)) or run(_accepted_reach(subject, run))


def mismatch(subject: Subject, doses: Float[Any, " doses"]) -> Mismatch:
    """Compare a subject's derivatives with its differences. Call this in float64.

    The result is in NumPy arrays wherever the numbers are known, also inside a transformation.
    """
    layout, vector = pack(subject)
    if subject.target is not None:
        doses = np.zeros(1)
    if traced(vector, doses):
        still = jax.lax.stop_gradient((vector, _thinned(subject, doses)))
        return _compiled(layout, *still, _full_reach(subject))
    return _known_mismatch(layout, *(np.asarray(x, float).tobytes() for x in (vector, doses)))


def check_gradient(
    subject: Subject, doses: Float[ArrayLike, " doses"], whose: str = ""
) -> Bool[ArrayLike, ""]:
    """Raise an error if a derivative is wrong. For traced numbers, say whether all are right.

    Args:
        subject: What to check. Call this in float64.
        doses: Where to check a model.
        whose: Words that follow "the model" in the error, such as " of group 'a'".
    """
    if not subject.needs_check:
        return True
    found = mismatch(subject, doses)
    if traced(found):
        return ~found.is_wrong.any()
    if not found.is_wrong.any():
        return True
    wrong = [name for name, is_wrong in zip(subject.names, found.is_wrong, strict=True) if is_wrong]
    _, dose, by_derivative, by_difference = (each[found.is_wrong.argmax()] for each in found)
    if wrong[0] == _THE_DOSE:
        by_derivative, by_difference = by_derivative / dose, by_difference / dose
    is_model = subject.target is None
    where = (
        f"At {point_text(variables_of(subject.model), dose)}" if is_model else f"In entry {dose:g}"
    )
    near = "" if wrong[0] == _THE_DOSE else f" near {float(values_of(subject.model)[wrong[0]]):.6g}"
    raise CurveDesignError(
        f"JAX's derivative of the {'model' if is_model else 'target'}{whose} in "
        f"{' and '.join(wrong)} differs from its finite differences. "
        f"{where}, the derivative in {wrong[0]}{near} "
        f"is about {by_derivative + 0:.3g}, and differences give {by_difference + 0:.3g}. Likely "
        "causes are a bisection, stop_gradient, rounding, a table lookup or a wrong custom rule. "
        "Find roots with jax.lax.custom_root or optimistix, interpolate tables with jnp.interp, "
        "or list the parameter in known."
    )


def doses_between(ends: Float[Any, "2"], count: int) -> Float[Any, " count"]:
    """Doses at which to check an interval: in equal steps, and a third in equal ratios."""
    xp = namespace(ends)
    lower, upper = ends
    ratios = count // 3
    lowest = xp.clip(xp.where(lower > 0, lower, 0.0) / xp.where(upper > 0, upper, 1.0), _LOWEST, 1)
    powers = np.linspace(1, 0, ratios, endpoint=False)
    shares = xp.concatenate([np.linspace(0, 1, count - ratios), lowest**powers])
    return lower + (upper - lower) * shares
