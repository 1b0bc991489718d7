"""A problem with snapshots for all its Python functions, as compiled code needs it."""

from typing import Any

import jax
import jax.numpy as jnp

from .._runtime.errors import CurveDesignError
from .functions import Snapshot, snapshot
from .group import frozen_group
from .model import Model, frozen
from .parameters import with_scalars
from .problem import Problem, guesses
from .values import replace


def target_snapshot(target: Any, model: Model) -> Snapshot:
    """A target function as one of a model's scalar parameters, with a vector as its result."""
    if isinstance(target, dict):
        return target[str(model.names)]

    def call(function: Any, scalars: list[Any]) -> Any:
        try:
            found = function(with_scalars(model.parameters, scalars, jnp.stack))
        except (KeyError, AttributeError) as error:
            raise CurveDesignError(
                f"The target asks for {error}, and a model has only {', '.join(model.names)}. "
                "Use parameters that every group has."
            ) from None
        return jnp.asarray(found, float).reshape(-1)

    return snapshot(target, len(model.names), call, jax.tree.structure(model.parameters))


def frozen_problem(problem: Problem) -> Problem:
    """The problem as its functions are now. Call this in float64.

    A target function becomes a snapshot for each set of parameter names.
    """
    target = problem.target
    if callable(target):
        models = {str(g.model.names): g.model for groups in guesses(problem) for g in groups}
        target = {key: target_snapshot(target, model) for key, model in models.items()}
    scenarios = tuple(
        replace(
            each, set={k: frozen(v) if isinstance(v, Model) else v for k, v in each.set.items()}
        )
        for each in problem.scenarios
    )
    groups = tuple(map(frozen_group, problem.groups))
    return replace(problem, groups=groups, scenarios=scenarios, target=target)
