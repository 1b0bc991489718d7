"""Curves as compiled code takes them: like ones stacked, and each parameter in its slot.

The functions here are for one dose. Which axis comes last is the business of whoever batches them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.differences import differenced
from .._runtime.precision import Layout, pack, unpack
from .._runtime.values import namespace, replace, static
from .families import Family
from .functions import Snapshot
from .model import Model, is_elementary, is_smooth, mean_and_gradient, own_mean
from .noise import Noise, OfDose
from .shape import gives_response
from .table import Spline

Gradient = list[Float[Array, ""]]


class Curve(NamedTuple):
    """A frozen model with its noise, and with the user's target function if there is one."""

    model: Model
    noise: Noise
    target: Snapshot | None = None


class TabulatedCurve(NamedTuple):
    """What stands in for a costly curve.

    Attributes:
        table: h by parameter, and then the gradient of the response by parameter.
        landmarks: The doses at which the task's own models may have narrow features, and then NaN.
    """

    table: Spline
    landmarks: Float[Array, " landmarks"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curves:
    """The curves of some groups, which differ in numbers only.

    Attributes:
        values: Each one's packed `Curve`, under each scenario or for each data set.
        groups: The groups' positions among all.
        slots: For each group, the place of each estimated parameter in the information.
        smooth: Whether the model is a built-in one, which a coarse mesh resolves.
        is_noise_even: Whether the noise is the same at every dose.
        elementary: Whether its functions are plain arithmetic, and not loops or library calls.
        inspected: Whether interval arithmetic must search them for features that a mesh misses.
        landmarks: The numbers written in them, at which such features often lie.
        effect_count: How many parameters vary between subjects.
        is_correlated: Whether the errors of one subject are.
        is_table: Whether `values` hold a packed `TabulatedCurve` in the place of each `Curve`.
    """

    values: Float[Any, "..."]
    layout: Layout = static()
    family: Family = static()
    groups: tuple[int, ...] = static()
    slots: tuple[tuple[int, ...], ...] = static()
    smooth: bool = static()
    is_noise_even: bool = static()
    elementary: bool = static()
    inspected: bool = static()
    landmarks: tuple[float, ...] = static()
    effect_count: int = static()
    is_correlated: bool = static()
    is_table: bool = static(default=False)

    def curve(self, numbers: Float[Array, " numbers"]) -> Curve:
        """The curve that one vector of `values` holds."""
        return unpack(self.layout, numbers)

    def tabulated(self, numbers: Float[Array, " numbers"]) -> TabulatedCurve:
        """The same for curves that are tables."""
        return unpack(self.layout, numbers)


def slots_of(names: Sequence[Sequence[str]], common: Sequence[str]) -> list[tuple[int, ...]]:
    """The slot of each group's parameters: first its own, and then those with `common` names."""
    own = [[name for name in each if name not in common] for each in names]
    first = max(map(len, own))
    return [
        tuple(first + common.index(x) if x in common else alone.index(x) for x in each)
        for each, alone in zip(names, own, strict=True)
    ]


def alike(keys: Sequence[Any]) -> list[list[int]]:
    """The positions of equal keys."""
    found: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return list(found.values())


def _nature(curve: Curve) -> dict[str, Any]:
    """What a mesh and the solver need to know of a curve's functions."""
    model, noise, _ = curve
    mean = own_mean(model)
    functions = (model.fn, noise.variance.function if isinstance(noise.variance, OfDose) else None)
    programs = [each.program for each in functions if isinstance(each, Snapshot)]
    smooth = is_smooth(model) and noise.is_constant
    # A built-in curve's steps show in the gradient of its linear parameters; a bump does not.
    evident = smooth and not noise.family.is_counted and not model.known
    written = [*(mean.landmarks if mean else ()), *(x for each in programs for x in each.literals)]
    return {
        "smooth": smooth,
        "is_noise_even": noise.is_constant and not noise.family.is_counted,
        "elementary": all(each.elementary for each in programs),
        "inspected": is_elementary(model) and not evident,
        "landmarks": tuple(written),
        "effect_count": len(noise.between or ()),
        "is_correlated": noise.autocorrelation is not None,
    }


def stacked(
    by_scenario: Sequence[Sequence[Curve]],
    slots: Callable[[Sequence[Curve]], Sequence[tuple[int, ...]]],
) -> list[tuple[list[int], tuple[Curves, ...]]]:
    """Each run of scenarios with the same models, with values as (scenarios, groups, numbers)."""
    packed = [[pack(curve) for curve in curves] for curves in by_scenario]
    layouts = [tuple(layout for layout, _ in own) for own in packed]
    runs = []
    for run in alike(layouts) if len(layouts) > 1 else [[0]]:
        curves = by_scenario[run[0]]
        places = slots(curves)
        found = []
        for members in alike(layouts[run[0]]):
            values = [[packed[scenario][k][1] for k in members] for scenario in run]
            first = curves[members[0]]
            found.append(
                Curves(
                    namespace(values).array(values),
                    layouts[run[0]][members[0]],
                    first.noise.family,
                    tuple(members),
                    tuple(places[k] for k in members),
                    **_nature(first),
                )
            )
        runs.append((run, tuple(found)))
    return runs


def differentiable(model: Model, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(model, *arguments)`, which takes a gradient, so that it can be differentiated."""
    if not (isinstance(model.fn, Snapshot) and model.fn.program.once):
        return function(model, *arguments)
    layout, vector = pack((model, *arguments))
    return differenced(lambda numbers: function(*unpack(layout, numbers)))(vector)


def response_of(model: Model, family: Family, value: Any) -> Any:
    """The expected response, from what the model gives."""
    return value if gives_response(model) else family.response(value)


def predictor_of(model: Model, family: Family, value: Any) -> Any:
    """The predictor, from what the model gives."""
    if not gives_response(model):
        return value
    with np.errstate(all="ignore"):
        return family.predictor(value)


def predictor_and_gradient(model: Model, family: Family, t: Any) -> tuple[Array, Gradient]:
    """The predictor at one dose, and its gradient, which is 0 where the response is certain."""
    value, gradient = differentiable(model, mean_and_gradient, t)
    if not family.is_counted:
        return value, gradient
    still = jax.lax.stop_gradient(predictor_of(model, family, value))
    certain = family.is_certain(still)
    if gives_response(model):
        # Closer to 0 than this, the derivatives of a quotient overflow.
        certain |= (value >= 0) & (value < 1e-100)
        inside = jnp.where(certain, 0.5, value)
        value = family.predictor(inside)
        gradient = [each / family.variance(inside) for each in gradient]
    predictor = jnp.where(certain, still * np.inf, value)
    return predictor, [jnp.where(certain, 0.0, each) for each in gradient]


def with_random_parameters(curve: Curve) -> Model:
    """The model in which those known parameters that vary between subjects count as estimated."""
    model, between = curve.model, curve.noise.between or ()
    return replace(model, known=tuple(name for name in model.known if name not in between))


class Measurement(NamedTuple):
    """One measurement at one point.

    Attributes:
        gradient: That of the predictor, in the estimated parameters.
        effects: How far one standard deviation of each parameter in `between` moves the mean.
        root_slope: The square root of the response's slope in the predictor.
        spread: The standard deviation of the error, apart from the family's variance.
    """

    predictor: Float[Array, ""]
    gradient: Gradient
    effects: list[Float[Array, ""]]
    root_slope: Float[Array, ""]
    spread: Float[Array, ""]

    def scales(self) -> tuple[Array, Array]:
        """The factors that make the gradient h, and that of the response, for a single visit."""
        spread = self.spread
        if self.effects:
            spread = jnp.sqrt(spread**2 + sum(each**2 for each in self.effects))
        return self.root_slope / spread, self.root_slope**2

    def standardised(self) -> tuple[Gradient, list[Array]]:
        """The gradient and the effects, in units of the error's standard deviation."""
        scale = self.root_slope / self.spread
        return [each * scale for each in self.gradient], [each * scale for each in self.effects]


def measurement(curve: Curve, t: Any) -> Measurement:
    """What a measurement at one point tells of the parameters, and how it varies."""
    model, noise = with_random_parameters(curve), curve.noise
    predictor, gradient = predictor_and_gradient(model, noise.family, t)
    slopes = dict(zip(model.estimated, gradient, strict=True))
    finite = jnp.where(noise.family.is_certain(predictor), 0.0, predictor)
    return Measurement(
        predictor,
        [slopes[name] for name in curve.model.estimated],
        [deviation * slopes[name] for name, deviation in (noise.between or {}).items()],
        jnp.asarray(noise.family.root_slope(finite), float),
        jnp.asarray(noise.spread(t, finite), float),
    )


def scaled_gradient(curve: Curve, t: Any) -> tuple[Gradient, Array, Array]:
    """The predictor's gradient at one dose, with its `Measurement.scales`."""
    found = measurement(curve, t)
    return found.gradient, *found.scales()
