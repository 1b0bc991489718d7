"""A problem with snapshots for all its Python functions, as compiled code needs it."""

from .._curves.model import Model, frozen
from .._curves.targets import target_snapshot
from .._runtime.values import replace
from .group import frozen_group
from .problem import Problem, model_variants
from .scenario_table import is_table


def frozen_problem(problem: Problem) -> Problem:
    """The problem as its functions are now. Call this in float64.

    A target function becomes a snapshot for each set of parameter names.
    """
    target = problem.target
    if callable(target):
        models = {str(g.model.names): g.model for groups in model_variants(problem) for g in groups}
        target = {key: target_snapshot(target, model) for key, model in models.items()}
    scenarios = problem.scenarios
    if not is_table(scenarios):
        scenarios = tuple(
            replace(x, set={k: frozen(v) if isinstance(v, Model) else v for k, v in x.set.items()})
            for x in scenarios
        )
    groups = tuple(map(frozen_group, problem.groups))
    return replace(problem, groups=groups, scenarios=scenarios, target=target)
