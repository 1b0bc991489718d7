"""A user's pytree of parameters: which leaves are numbers to estimate, and what they are called."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.values import Count, Word, numbers

_ARRAYS = (np.ndarray, np.generic, jax.Array)


def is_number(leaf: Any) -> bool:
    """Whether a leaf is a real number or an array of them, as opposed to structure."""
    return isinstance(leaf, float) or (isinstance(leaf, _ARRAYS) and leaf.dtype.kind in "fV")


def _is_whole(leaf: Any) -> bool:
    if isinstance(leaf, _ARRAYS):
        return leaf.dtype.kind in "iu"
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def as_structure(leaf: Any) -> Any:
    """A leaf that is no number, in a form that `jit` can take and return."""
    if callable(leaf):
        return jax.tree_util.Partial(leaf)
    if type(leaf) is int:
        return Count(leaf)
    return Word(leaf) if isinstance(leaf, str) else leaf


def _declared_whole(tree: Any, path: tuple[Any, ...]) -> bool:
    """Whether the leaf at `path` is in a field whose annotation says `int`."""
    declared = False
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            hints = (getattr(kind, "__annotations__", {}) for kind in type(tree).__mro__)
            hint = next((each[key.name] for each in hints if key.name in each), None)
            declared = hint is int or getattr(hint, "__forward_arg__", hint) == "int"
            tree = getattr(tree, key.name, None)
        elif isinstance(tree, (Mapping, list, tuple)):
            tree = tree[key.key if isinstance(key, jax.tree_util.DictKey) else key.idx]
    return declared


def _arrays_from_lists(key: str, value: Any) -> Any:
    """A list of numbers as an array. Any other container stays as it is."""
    if isinstance(value, (list, tuple)) and not hasattr(value, "_fields"):
        try:
            return numbers(key, value)
        except (ValueError, TypeError):
            if jax.tree_util.all_leaves(value) and not any(map(np.ndim, value)):
                raise
            return value
    if isinstance(value, Mapping):
        return dict(value)
    if not jax.tree_util.all_leaves([value]):
        return value
    if dataclasses.is_dataclass(value):
        raise CurveDesignError(
            f"{key} is a dataclass that JAX does not know, {brief(value)}. Decorate its class "
            "with jax.tree_util.register_dataclass."
        )
    return numbers(key, value)


def as_parameters(given: Any, accepts: Callable[[Any], bool]) -> Any:
    """The pytree with its whole numbers as floats, so that they are estimated like any other.

    A whole number stays structure if its field is annotated `int`, or if the model needs it whole,
    as for an index or a `range`.

    Args:
        given: What the user passed.
        accepts: Whether the model can be evaluated with some parameters.
    """
    tree = _arrays_from_lists("parameters", given)
    if isinstance(tree, dict):
        at_most("The number of parameters", len(tree), sizes.PARAMETERS)
        tree = {key: _arrays_from_lists(f"parameters.{key}", each) for key, each in tree.items()}
        if all(map(is_number, tree.values())):
            return tree
    leaves, structure = jax.tree.flatten_with_path(tree)

    def converted(chosen: Any) -> Any:
        return jax.tree.unflatten(
            structure,
            [
                numbers(f"parameters{jax.tree_util.keystr(path)}", leaf)
                if k in chosen or isinstance(leaf, float)
                else as_structure(leaf)
                for k, (path, leaf) in enumerate(leaves)
            ],
        )

    whole = [
        k
        for k, (path, leaf) in enumerate(leaves)
        if _is_whole(leaf) and not _declared_whole(tree, path)
    ]
    if whole and not accepts(converted(whole)):
        whole = [k for k in whole if accepts(converted([k]))]
    return converted(whole)


def parameter_names(parameters: Any) -> tuple[str, ...]:
    """A name for each scalar, in JAX's order of leaves."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(parameters):
        if is_number(leaf):
            stem = jax.tree_util.keystr(path, simple=True, separator="/")
            if np.ndim(leaf) == 0:
                names.append(stem or "0")
            else:
                at_most("The number of parameters", np.size(leaf), sizes.PARAMETERS)
                names += [f"{stem}[{k}]" if stem else str(k) for k in range(np.size(leaf))]
    at_most("The number of parameters", len(names), sizes.PARAMETERS)
    return tuple(names)


def scalars_of(tree: Any) -> list[Any]:
    """Each scalar, in JAX's order of leaves."""
    return [
        each
        for leaf in jax.tree.leaves(tree)
        if is_number(leaf)
        for each in ([leaf] if np.ndim(leaf) == 0 else leaf.reshape(-1))
    ]


def with_scalars(tree: Any, scalars: list[Any], stack: Callable[[list[Any]], Any]) -> Any:
    """The inverse of `scalars_of`."""
    given = iter(scalars)

    def rebuild(leaf: Any) -> Any:
        if not is_number(leaf):
            return leaf
        if np.ndim(leaf) == 0:
            return next(given)
        return stack(list(itertools.islice(given, leaf.size))).reshape(leaf.shape)

    return jax.tree.map(rebuild, tree)
