"""Trying one start after another: in Python in a plain call, and as a loop in a traced one."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .batching import in_any_lane
from .compiled import transforming

_Start = TypeVar("_Start")
_Result = TypeVar("_Result")


def best_attempt(
    starts: Sequence[Callable[[], _Start]],
    attempt: Callable[[_Start], _Result],
    needs_retry: Callable[[_Result], Bool[Array, ""]],
    is_better: Callable[[_Result, _Result], Bool[Array, ""]],
) -> _Result:
    """The best result of `attempt`, from the starts in their order until one needs no retry.

    A plain call makes only the starts that it needs, and so compiles no others. A traced call holds
    them all, and `attempt` once.

    Args:
        starts: Functions that each make a start.
        attempt: Gives the result from a start.
        needs_retry: Whether the best result so far calls for the next start.
        is_better: Whether a new result, its first argument, should replace the best so far.
    """
    if len(starts) == 1 or not transforming():
        best = attempt(starts[0]())
        for start in starts[1:]:
            if needs_retry(best):
                found = attempt(start())
                best = found if is_better(found, best) else best
        return best

    @functools.partial(jax.jit, inline=True)
    def numbered_attempt(number: Int[Array, ""]) -> _Result:
        return attempt(jax.lax.switch(number, starts))

    # All lanes of a `vmap` share this test, and so `number`. The `switch` then runs one branch.
    def is_unfinished(carry: tuple[_Result, Array]) -> Bool[Array, ""]:
        best, number = carry
        return (number == 0) | ((number < len(starts)) & in_any_lane(needs_retry(best)))

    def try_next(carry: tuple[_Result, Array]) -> tuple[_Result, Array]:
        best, number = carry
        found = numbered_attempt(number)
        replaces = (number == 0) | (needs_retry(best) & is_better(found, best))
        return jax.lax.cond(replaces, lambda: found, lambda: best), number + 1

    first = jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, numbered_attempt.eval_shape(first))
    return jax.lax.while_loop(is_unfinished, try_next, (blank, first))[0]
