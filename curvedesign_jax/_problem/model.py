"""A regression curve: a mean function, its parameters, and which of them are estimated."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._runtime.compiled import transforming
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.precision import in_float64
from . import limits
from .values import Module, namespace, numbers

# Stands in for dose 0 in a user's function, where the gradient of t**hill is 0 * inf.
_ALMOST_ZERO = 1e-150


class Mean:
    """A mean function of the package's own, which is safe at dose 0 and can be written to a file.

    Attributes:
        study: The keys that name it in a study file.
        smooth: Whether it is known to have no narrow feature that a coarse mesh could miss.
        landmarks: Doses at which such a feature may lie.
    """

    study: dict[str, str]
    smooth: bool = False
    landmarks: tuple[float, ...] = ()

    def __call__(self, t: Any, parameters: Any) -> Any:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mean) and self.study == other.study

    def __hash__(self) -> int:
        return hash(tuple(self.study.values()))


def _call_module(t: Any, module: Any) -> Any:
    return module(t)


def is_number(leaf: Any) -> bool:
    """Whether a leaf is a real number or an array of them, as opposed to structure."""
    if isinstance(leaf, float):
        return True
    return isinstance(leaf, (np.ndarray, np.generic, jax.Array)) and leaf.dtype.kind == "f"


def _names(parameters: Any) -> tuple[str, ...]:
    """A name for each scalar, in JAX's order of leaves."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(parameters):
        if is_number(leaf):
            stem = jax.tree_util.keystr(path, simple=True, separator="/")
            if np.ndim(leaf) == 0:
                names.append(stem or "0")
            else:
                at_most("The number of parameters", np.size(leaf), limits.PARAMETERS)
                names += [f"{stem}[{k}]" if stem else str(k) for k in range(np.size(leaf))]
    return tuple(names)


class Model(Module):
    """A mean function with a guess at its parameters.

    Args:
        fn: `fn(t, parameters)`, a pure JAX function of one dose. An Equinox module given without
            `parameters` is called as `fn(t)`, and its arrays are the parameters.
        parameters: A dict, an array or any other pytree of numbers.
        known: Names of parameters that are not estimated; positions, for an array.

    Examples:
        >>> line = Model(lambda t, p: p["a"] + p["b"] * t, {"a": 1, "b": 2})
        >>> float(line(3.0)), line.gradient(3.0).tolist()
        (7.0, [1.0, 3.0])
    """

    fn: Callable[..., Any]
    parameters: Any
    known: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _positions: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, fn: Callable[..., Any], parameters: Any = None, known: Iterable[str | int] = ()
    ) -> None:
        if not callable(fn):
            raise CurveDesignError(f"A model's fn must be a function, not {brief(fn)}.")
        if parameters is None:
            if not isinstance(fn, eqx.Module):
                raise CurveDesignError("The model has no parameters. Give a dict or an array.")
            fn, parameters = _call_module, fn
        typed: list[str] = []
        if isinstance(parameters, Mapping):
            at_most("The number of parameters", len(parameters), limits.PARAMETERS)
            typed = [str(key) for key in parameters]
            parameters = {
                key: value
                if isinstance(value, (Mapping, eqx.Module))
                else numbers(f"parameters.{key}", value)
                for key, value in parameters.items()
            }
        elif not isinstance(parameters, eqx.Module) and not hasattr(parameters, "_fields"):
            parameters = numbers("parameters", parameters)
        flat = _names(parameters)
        at_most("The number of parameters", len(flat), limits.PARAMETERS)
        names = tuple(typed) if sorted(typed) == sorted(flat) else flat
        held: set[str] = set()
        for each in [known] if isinstance(known, (str, int)) else known:
            matches = {n for n in names if n == str(each) or n.startswith((f"{each}[", f"{each}/"))}
            if not matches:
                raise unknown("parameter in known:", each, names)
            held |= matches
        if len(held) == len(names):
            raise CurveDesignError("known lists every parameter. Leave at least one to estimate.")
        # A bare function would be a leaf, which jit and vmap refuse.
        self.fn = jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn
        self.parameters = parameters
        self.known = tuple(name for name in names if name in held)
        self.names = names
        self._positions = tuple(flat.index(name) for name in names)

    @property
    def estimated(self) -> tuple[str, ...]:
        """Names of the estimated parameters, in the order of `gradient`."""
        return tuple(name for name in self.names if name not in self.known)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """The mean at the doses `t`."""
        return in_float64(_means, self, numbers("t", t))

    def gradient(self, t: ArrayLike) -> Float[Array, "... estimated"]:
        """The gradient of the mean in the estimated parameters, at the doses `t`."""
        return in_float64(_gradients, self, numbers("t", t))


def own_mean(model: Model) -> Mean | None:
    """The model's function, if it is a built-in one or a formula."""
    function = getattr(model.fn, "func", None)
    return function if isinstance(function, Mean) else None


def values_of(model: Model) -> dict[str, Any]:
    """Every scalar parameter by name."""
    scalars = [
        each
        for leaf in jax.tree.leaves(model.parameters)
        if is_number(leaf)
        for each in ([leaf] if np.ndim(leaf) == 0 else leaf.reshape(-1))
    ]
    return {name: scalars[k] for name, k in zip(model.names, model._positions, strict=True)}


def _parameters_with(model: Model, changes: Mapping[str, Any]) -> Any:
    merged = values_of(model) | dict(changes)
    order = sorted(zip(model._positions, model.names, strict=True))
    scalars = iter([merged[name] for _, name in order])

    def rebuild(leaf: Any) -> Any:
        if not is_number(leaf):
            return leaf
        if np.ndim(leaf) == 0:
            return next(scalars)
        entries = [next(scalars) for _ in range(leaf.size)]
        return namespace(entries).stack(entries).reshape(leaf.shape)

    return jax.tree.map(rebuild, model.parameters)


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with other fields, unchecked."""
    copy = object.__new__(type(module))
    copy.__dict__.update(module.__dict__, **fields)
    return copy


def with_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with other values for some parameters."""
    return replace(model, parameters=_parameters_with(model, changes))


class _Closed(eqx.Module):
    """A function that has been traced, with the values that it closed over as leaves."""

    constants: list[Any]
    converted: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, t: Any, parameters: Any) -> Any:
        arguments = (t, eqx.filter(parameters, is_number))
        return self.converted(
            *jax.tree.map(lambda x: jnp.asarray(x, np.float64), arguments), *self.constants
        )


def with_closure(model: Model) -> Model:
    """The model, with any traced values that its function closes over made part of it."""
    if own_mean(model) is not None or not transforming():
        return model
    values, rest = eqx.partition(model.parameters, is_number)
    examples = jax.tree.map(lambda x: np.zeros(np.shape(x)), (0.0, values))
    converted, constants = jax.closure_convert(
        lambda t, x: model.fn(t, eqx.combine(x, rest)), *examples
    )
    return replace(model, fn=_Closed(constants, converted)) if constants else model


def mean_at(model: Model, t: Any, changes: Mapping[str, Any] | None = None) -> Float[Array, ""]:
    """The mean at one dose, perhaps with other values for some parameters."""
    value = jnp.asarray(model.fn(t, _parameters_with(model, changes or {})))
    if value.size != 1:
        raise CurveDesignError(
            f"A model must give one number for one dose, and this one gives shape {value.shape}."
        )
    if jnp.iscomplexobj(value):
        raise CurveDesignError(
            "A model must give a real number, and this one gives a complex one. Return its "
            "real part or its modulus."
        )
    return value.reshape(()).astype(float)


def mean_and_gradient(model: Model, t: Any) -> tuple[Float[Array, ""], list[Float[Array, ""]]]:
    """The mean at one dose, and its gradient in the estimated parameters."""
    if (own := own_mean(model)) is None:
        t = t + jnp.where(t == 0, _ALMOST_ZERO, 0.0)
    values = values_of(model)
    free = {name: values[name] for name in model.estimated}
    mean, gradient = jax.value_and_grad(lambda changes: mean_at(model, t, changes))(free)
    if own is not None and not own.smooth:
        # A formula gives an infinite part the gradient 0, which is right only for a finite whole.
        gradient = {name: jnp.where(jnp.isfinite(mean), g, np.nan) for name, g in gradient.items()}
    return mean, [gradient[name] for name in model.estimated]


def _means(model: Model, t: Any) -> Any:
    return jnp.vectorize(lambda dose: mean_at(model, dose))(t)


def _gradients(model: Model, t: Any) -> Any:
    return jnp.vectorize(
        lambda dose: jnp.stack(mean_and_gradient(model, dose)[1]), signature="()->(d)"
    )(t)
