"""A value that has the derivatives of another expression, whose own value is then not needed."""

from typing import Any

import jax


@jax.custom_jvp
def with_slope_of(value: Any, moving: Any) -> Any:
    """`value`, with the derivatives of `moving`, of every order.

    Both must have one shape, and a `vmap` that maps `moving` must map `value` too.
    """
    return value


@with_slope_of.defjvp
def _borrowed_slope(values: tuple, slopes: tuple) -> tuple[Any, Any]:
    return with_slope_of(*values), slopes[1]
