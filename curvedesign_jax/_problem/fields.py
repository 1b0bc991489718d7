"""The fields of a problem, for the code that its constructor calls."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._runtime.values import Count, Module
from .design import Design
from .group import Group
from .points import Points
from .scenario_table import Scenarios


class Fields(Module):
    """What a `Problem` holds. Its docstring says what each is."""

    groups: tuple[Group, ...]
    space: Float[Array, "2"] | None
    doses: Float[Array, " doses"] | Points | None
    region: Float[Array, "2"] | None
    measure: Design | None
    p: Any
    allocation: Any
    n: int | None = eqx.field(static=True)
    common_design: bool = eqx.field(static=True)
    shared: tuple[str, ...] = eqx.field(static=True)
    scenarios: Scenarios
    robust: str = eqx.field(static=True)
    compare: Any
    target: Any
    levels: Float[Array, " levels"] | None
    effects: Float[Array, " effects"] | None
    scale: str = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)
    experimental_unit: str | None = eqx.field(static=True)
    max_doses: int | None = eqx.field(static=True)
    visits: Count | dict[str, Count] | None
