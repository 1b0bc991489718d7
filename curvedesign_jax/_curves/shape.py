"""A built-in mean function, with all that planning and fitting need to know of it."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.values import namespace
from .functions import Mean
from .model import Model, own_mean
from .roles import Linear, Role, Span

# Stands for the logarithm of dose 0, where a curve is on its plateau.
_FAR_BELOW = -1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Shape(Mean):
    """A built-in mean function.

    Attributes:
        name: Its name in a study file.
        equation: The function as a formula.
        mean: The same, in a form that is safe at dose 0 and in any unit.
        roles: Its parameters. If there are none, it has any number of linear ones, from `b0` on.
        from_zero: Whether it needs doses from 0 up.
        two_plateaus: Whether its effect counts from a plateau below dose 0.
        gives_response: Whether it is the probability or the rate itself, and not its link.
        log_base: The base of the logarithm of the dose that it is applied to; 0 for none.
    """

    name: str
    equation: str = dataclasses.field(repr=False)
    mean: Callable[[Any, Any], Any] = dataclasses.field(repr=False)
    roles: Mapping[str, Role] = dataclasses.field(repr=False)
    from_zero: bool = dataclasses.field(default=False, repr=False)
    two_plateaus: bool = dataclasses.field(default=False, repr=False)
    gives_response: bool = dataclasses.field(default=False, repr=False)
    log_base: float = 0.0
    smooth = True

    @property
    def study(self) -> dict[str, str]:  # type: ignore[override]
        if not self.log_base:
            return {"model": self.name}
        return {"formula": formula_on_logs(self.equation, self.log_base)}

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self.roles)

    def role(self, name: str) -> Role:
        """What a parameter does."""
        return self.roles.get(name, Linear())

    def span(self, doses: Float[Any, " doses"]) -> Span:
        """How far some doses reach, on the shape's own axis."""
        if not self.log_base:
            return Span.of(doses)
        xp = namespace(doses)
        return Span.of(xp.log(xp.where(doses > 0, doses, doses.max())) / log_of_base(self.log_base))

    def __call__(self, t: Any, parameters: Any) -> Any:
        if self.log_base:
            at_zero = _FAR_BELOW if self.two_plateaus else -jnp.inf
            t = jnp.where(t == 0, at_zero, safe_log(t)) / log_of_base(self.log_base)
        return self.mean(t, parameters)


def log_of_base(base: float) -> float:
    """What divides a natural logarithm to give that to a base, which is negative for -log."""
    return math.copysign(math.log(abs(base)), base)


def formula_on_logs(text: str, base: float) -> str:
    """A formula with the logarithm of the dose in the place of the dose."""
    name = {10: "log10", 2: "log2"}.get(abs(base), "log")  # type: ignore[call-overload]
    return re.sub(r"(?<![\w.])t\b", f"(-{name}(t))" if base < 0 else f"{name}(t)", text)


def safe_log(x: Any) -> Any:
    """log(x), but finite at 0, where the caller discards it. A single `where` would leak NaN."""
    return jnp.log(jnp.where(x == 0, 1.0, x))


def shape_of(model: Model) -> Shape | None:
    """The model's shape, if it is a built-in one."""
    mean = own_mean(model)
    return mean if isinstance(mean, Shape) else None


def gives_response(model: Model) -> bool:
    """Whether the model gives a probability or a rate itself, and not its logit or logarithm."""
    return (shape := shape_of(model)) is not None and shape.gives_response
