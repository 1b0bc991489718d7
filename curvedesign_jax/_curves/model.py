"""A regression curve: a mean function, its parameters, and which of them are estimated."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.isolation import in_any_program
from .._runtime.precision import default_settings, float64, in_float64
from .._runtime.saturation import saturating
from .._runtime.values import Module, namespace, numbers, replace
from .functions import (
    Mean,
    Snapshot,
    as_pytree,
    by_name,
    call_at_point,
    one_real_number,
    point_shape,
    snapshot,
)
from .parameters import as_parameters, parameter_names, scalars_of, with_scalars

# Doses that stand in for 0 where a function is undefined there. The first that works is taken.
_ALMOST_ZERO = np.array([1e-150, 1e-75, 1e-40, 1e-25])
# The value at such a dose is a limit if it is near that at the first of these, beside the second.
_APPROACH = np.array([1e-14, 1e-3])
_NEAR = 1e-3


def _call_module(t: Any, module: Any) -> Any:
    return module(t)


def _accepts(fn: Callable[..., Any], parameters: Any) -> bool:
    """Whether a function runs with these parameters, at a dose or at named variables."""

    def at_variables(t: Array) -> Any:
        return fn(collections.defaultdict(lambda: t), parameters)

    for call in (lambda t: fn(t, parameters), at_variables):
        with contextlib.suppress(TypeError, IndexError, ValueError), default_settings():
            jax.eval_shape(call, 1.0)
            return True
    return False


class Model(Module):
    """A regression model: a mean function of the dose, with a guess at its parameters.

    Use this class for a function of your own. `cd.models` has the built-in models and formulas.

    Args:
        fn: The mean function `fn(t, parameters)`: a pure JAX function of one dose `t` that returns
            one number. In a study with named variables, `t` is a dict of them. An Equinox module
            given without `parameters` is called as `fn(t)`, and its numbers are the parameters.
        parameters: The values of the parameters, as a dict, an array or any other pytree of
            numbers. Integers are estimated too, unless their field is annotated `int` or the
            function needs them to be integers.
        known: Names of parameters that are held at their given values, and not estimated. For an
            array of parameters, give their positions.

    Attributes:
        names: The name of every scalar parameter, whether known or estimated.

    Raises:
        CurveDesignError: If `fn` is not callable, there are no parameters, or `known` has an
            unknown name or leaves nothing to estimate.

    Examples:
        >>> line = cd.Model(lambda t, p: p["a"] + p["b"] * t, {"a": 1, "b": 2})
        >>> float(line(3.0)), line.gradient(3.0).tolist()
        (7.0, [1.0, 3.0])
    """

    fn: Callable[..., Any]
    parameters: Any
    known: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _positions: tuple[int, ...] = eqx.field(static=True, repr=False)
    # The names of the study's variables, which a `Problem` fills in.
    _variables: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, fn: Callable[..., Any], parameters: Any = None, known: Iterable[str | int] = ()
    ) -> None:
        if not callable(fn):
            raise CurveDesignError(f"A model's fn must be a function, not {brief(fn)}.")
        if parameters is None and isinstance(fn, eqx.Module):
            fn, parameters = _call_module, fn
        typed = [str(key) for key in parameters] if isinstance(parameters, Mapping) else []
        if parameters is not None:
            parameters = as_parameters(parameters, functools.partial(_accepts, fn))
        if not (flat := parameter_names(parameters)):
            raise CurveDesignError("The model has no parameters. Give a dict or an array.")
        names = tuple(typed) if sorted(typed) == sorted(flat) else flat
        held: set[str] = set()
        for each in [known] if isinstance(known, (str, int)) else known:
            matches = {n for n in names if n == str(each) or n.startswith((f"{each}[", f"{each}/"))}
            if not matches:
                raise unknown("parameter in known:", each, names)
            held |= matches
        if len(held) == len(names):
            raise CurveDesignError("known lists every parameter. Leave at least one to estimate.")
        self.fn = as_pytree(fn)
        self.parameters = parameters
        self.known = tuple(name for name in names if name in held)
        self.names = names
        self._positions = tuple(flat.index(name) for name in names)
        self._variables = ()

    @property
    def estimated(self) -> tuple[str, ...]:
        """Names of the estimated parameters, in the order of `gradient`."""
        return tuple(name for name in self.names if name not in self.known)

    @in_any_program
    def __call__(self, t: ArrayLike | Mapping[str, ArrayLike]) -> Float[Array, "..."]:
        """Evaluate the mean function at the model's parameters.

        Args:
            t: A dose, or an array of doses. For named variables, a dict of arrays, which are
                broadcast against each other.

        Returns:
            The mean at each dose, with the shape of `t`.
        """
        return in_float64(_means, *_frozen_at(self, t))

    @in_any_program
    def gradient(self, t: ArrayLike | Mapping[str, ArrayLike]) -> Float[Array, "... estimated"]:
        """Differentiate the mean function with respect to the estimated parameters.

        Args:
            t: A dose, or an array of doses. For named variables, a dict of arrays, which are
                broadcast against each other.

        Returns:
            An array with the shape of `t` and one more axis, in the order of `estimated`.
        """
        return in_float64(_gradients, *_frozen_at(self, t))


def variables_of(model: Model) -> tuple[str, ...]:
    """The names of the variables that a model gets; none for a plain dose."""
    return model._variables


def with_variables(model: Model, names: tuple[str, ...]) -> Model:
    """The model as a function of these named variables, or of a plain dose if there are none."""
    if (mean := own_mean(model)) is not None:
        names = mean.checked_variables(names, model.names)
    return model if names == model._variables else replace(model, _variables=names)


def _frozen_at(model: Model, t: ArrayLike | Mapping[str, ArrayLike]) -> tuple[Model, Any]:
    """The frozen model and its points, with any several variables on a last axis."""
    if not isinstance(t, Mapping):
        points = numbers("t", t)
        if len(model._variables) > 1 and points.shape[-1:] != point_shape(model._variables):
            raise CurveDesignError(f"t must be a dict of {', '.join(model._variables)}.")
        return frozen(model), points
    columns = [numbers(f"t.{name}", column) for name, column in t.items()]
    xp = namespace(columns)
    try:
        points = xp.stack(xp.broadcast_arrays(*columns), -1) if len(columns) > 1 else columns[0]
    except (IndexError, ValueError):
        raise CurveDesignError(
            f"t must give each variable a number, or arrays of one shape, unlike {brief(t)}."
        ) from None
    return frozen(with_variables(model, tuple(t))), points


def own_mean(model: Model) -> Mean | None:
    """The model's function, if it is a built-in one or a formula."""
    function = getattr(model.fn, "func", None)
    return function if isinstance(function, Mean) else None


def is_smooth(model: Model) -> bool:
    """Whether the model is a built-in one."""
    return (mean := own_mean(model)) is not None and mean.smooth


def is_elementary(model: Model) -> bool:
    """Whether a frozen model is plain arithmetic, which interval arithmetic can inspect."""
    return not isinstance(model.fn, Snapshot) or model.fn.program.elementary


def values_of(model: Model) -> dict[str, Any]:
    """Every scalar parameter by name."""
    scalars = scalars_of(model.parameters)
    return {name: scalars[k] for name, k in zip(model.names, model._positions, strict=True)}


def positions_of(model: Model) -> dict[str, int]:
    """The place of each scalar parameter among a frozen model's, by name."""
    return dict(zip(model.names, model._positions, strict=True))


def parameters_with(model: Model, changes: Mapping[str, Any]) -> Any:
    """The model's pytree of parameters, with other values for some."""
    scalars = scalars_of(model.parameters)
    for name, position in zip(model.names, model._positions, strict=True):
        scalars[position] = changes.get(name, scalars[position])
    return with_scalars(model.parameters, scalars, namespace(scalars).stack)


def with_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with other values for some parameters."""
    return replace(model, parameters=parameters_with(model, changes))


def frozen(model: Model) -> Model:
    """The model with a snapshot for the user's function, and a list for the user's pytree.

    Only frozen models enter compiled code, which so never answers for an old state of a function.
    """
    if own_mean(model) is not None or isinstance(model.fn, Snapshot):
        return model

    def call(fn: Any, scalars: list[Any]) -> Any:
        parameters = with_scalars(model.parameters, scalars[1:], jnp.stack)
        return one_real_number(
            "A model", call_at_point(fn, model._variables, scalars[0], parameters)
        )

    with float64():
        structure = jax.tree.structure(model.parameters)
        fn = snapshot(model.fn, 1 + len(model.names), call, structure, model._variables)
    return replace(model, fn=fn, parameters=scalars_of(model.parameters))


def plain_mean(model: Model, t: Any) -> Float[Array, ""]:
    """The mean at one dose, exactly as the function gives it."""
    point = t if isinstance(model.fn, Snapshot) else by_name(model._variables, t)
    return jnp.asarray(model.fn(point, model.parameters), float)


def _stand_in(model: Model) -> Float[Array, ""]:
    """The dose at which to evaluate a function for its limit at 0: 0 itself, if it is defined."""
    doses = np.concatenate([[0.0], _ALMOST_ZERO, _APPROACH])
    means = jax.vmap(functools.partial(plain_mean, jax.lax.stop_gradient(model)))(doses)
    near = means[-2]
    far = means[-1]
    close = jnp.abs(means[1:-2] - near) <= _NEAR * jnp.maximum(jnp.abs(near), jnp.abs(far - near))
    dose = jnp.where(close, _ALMOST_ZERO, 1.0).min()
    return jnp.where(jnp.isnan(means[0]) & (dose < 1), dose, 0.0)


def mean_at(model: Model, t: Any, changes: Mapping[str, Any] | None = None) -> Float[Array, ""]:
    """A frozen model's mean at one dose, perhaps with other values for some parameters.

    At dose 0 the mean and its derivatives are their limits, where those exist.
    """
    changed = with_values(model, changes) if changes else model
    if is_smooth(model):
        return plain_mean(changed, t)
    if is_elementary(model) and not point_shape(model._variables):
        t = t + jnp.where(t == 0, _stand_in(changed), 0.0)
    return saturating(lambda dose, own: plain_mean(own, dose), t, changed)


def gradient_of(model: Model, function: Callable[..., Any], at: Any) -> tuple[Any, Any]:
    """The value and gradient of a function that calls the model, in the mode that it allows."""
    if not isinstance(model.fn, Snapshot):
        return jax.value_and_grad(function)(at)

    def forward(x: Any) -> tuple[Any, Any]:
        return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]

    # A custom rule, such as that of `custom_root`, brings its own copy of a loop.
    both = forward if model.fn.program.forward else jax.value_and_grad(function)
    return model.fn.with_safe_loops(both)(at)


def off_zero(model: Model, t: Any) -> Any:
    """The doses at which to differentiate a frozen model, for its gradient at the doses `t`."""
    # Inside a loop or a solver, no rule can take the limit of t**hill's gradient.
    return t if is_elementary(model) else t + jnp.where(t == 0, _ALMOST_ZERO[0], 0.0)


def mean_and_gradient(model: Model, t: Any) -> tuple[Float[Array, ""], list[Float[Array, ""]]]:
    """A frozen model's mean at one dose, and its gradient in the estimated parameters."""
    t = off_zero(model, t)
    values = values_of(model)
    free = {name: jnp.asarray(values[name], float) for name in model.estimated}
    mean, gradient = gradient_of(model, lambda changes: mean_at(model, t, changes), free)
    if not is_smooth(model):
        # An infinite part has the gradient 0, which is right only for a finite whole.
        gradient = {name: jnp.where(jnp.isfinite(mean), g, np.nan) for name, g in gradient.items()}
    return mean, [gradient[name] for name in model.estimated]


def _point_axes(model: Model) -> str:
    """The axes of one point, as `jnp.vectorize` writes them."""
    return "(v)" if point_shape(model._variables) else "()"


def _means(model: Model, t: Any) -> Any:
    return jnp.vectorize(lambda dose: mean_at(model, dose), signature=f"{_point_axes(model)}->()")(
        t
    )


def _gradients(model: Model, t: Any) -> Any:
    return jnp.vectorize(
        lambda dose: jnp.stack(mean_and_gradient(model, dose)[1]),
        signature=f"{_point_axes(model)}->(d)",
    )(t)
