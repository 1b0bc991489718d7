"""The information matrix of given designs, for a criterion of the user's own."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._problem.problem import Problem
from .._runtime.compiled import compiling_quickly, transforming
from .._runtime.errors import CurveDesignError
from .._runtime.isolation import in_any_program
from .._runtime.linalg import gram
from .._runtime.precision import float64, for_the_caller, in_float64, traced
from .._runtime.values import Numbers, replace, static
from .._scoring.diagnosis import check_finite_at
from .._scoring.gradient_check import check_gradients
from .._scoring.plans import DesignsLike, VectorLike, read_designs
from .._scoring.scores import plan_of
from .._theory.comparison import pool
from .._theory.factors import factors
from .._theory.information import Plan
from .._theory.statement import make_task
from .._theory.task import Atoms, Task


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Information:
    """The Fisher information for one subject, as a pytree.

    Attributes:
        matrix: The information. Its inverse over n is the asymptotic covariance of the estimates.
        names: The parameter of each row and column, such as `"east.ed50"`.
    """

    matrix: Float[Numbers, "parameters parameters"]
    names: tuple[str, ...] = static()


def _positions(problem: Problem, task: Task) -> dict[str, int]:
    """Each parameter's row in the matrix that has the task's blocks on its diagonal."""
    rows = {
        k: own for each in task.curves[0] for k, own in zip(each.groups, each.slots, strict=True)
    }
    return {
        name if name in problem.shared else f"{group.name}.{name}": k % task.blocks * task.width
        + row
        for k, group in enumerate(problem.groups)
        for name, row in zip(group.model.estimated, rows[k], strict=True)
    }


def _matrix(task: Task, plan: Plan) -> Float[Array, "rows rows"]:
    def by_group(atoms: Atoms) -> Float[Array, "1 groups rows rows"]:
        return gram(factors(task, atoms.points), atoms.weights).sum(0)

    total = by_group(plan.designs) * plan.allocation[:, None, None]
    if task.observed is not None:
        total += by_group(task.observed)
    return jax.scipy.linalg.block_diag(*pool(task, total)[0])


@in_any_program
def information(
    problem: Problem, designs: DesignsLike, *, allocation: VectorLike | None = None
) -> Information:
    """Compute the Fisher information of designs for one subject, at the study's own guess.

    It composes with `jax.jit`, `jax.vmap` and `jax.grad`, so that a design can be trained on any
    function of it. The matrix allows for each group's noise, share of the subjects and dropout.
    Observations that were already taken are added, divided by the problem's `n`. Scenarios play no
    part, and the matrix of a design with too few doses is singular.

    Args:
        problem: The design problem, which gives the groups' curves and their noise.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        allocation: The groups' shares of the subjects. By default they are the result's or the
            problem's, and if that is `"optimal"`, the best for the problem's own criterion.

    Returns:
        A pytree with the `matrix`, and the `names` of its rows, such as `"east.ed50"`. They are the
        estimated parameters, group by group. A shared one has a single row, and no group's name.

    Raises:
        CurveDesignError: If the designs do not suit the problem, a model is not finite at one of
            their doses, or its gradient is wrong.

    Examples:
        >>> line = cd.Group(cd.models.linear(e0=0, slope=1), sigma=2, name="a")
        >>> found = cd.information(cd.Problem([line], space=(0, 1)), cd.Design([0, 1]))
        >>> found.names, found.matrix.tolist()
        (('a.e0', 'a.slope'), [[0.25, 0.125], [0.125, 0.125]])
    """
    with float64():
        atoms, shares = read_designs(problem, designs, allocation)
        problem = replace(problem, scenarios=(), robust="average")
        task = make_task(problem)
        if not transforming():
            check_gradients(problem, task)
            check_finite_at(problem, atoms)
        positions = _positions(problem, task)
        rows = np.array(list(positions.values()))
        with compiling_quickly(task.is_small):
            matrix = in_float64(_matrix, task, plan_of(task, atoms, shares))[np.ix_(rows, rows)]
        if not traced(matrix) and not np.isfinite(matrix).all():
            raise CurveDesignError(
                "The information is not finite, since a variance is 0 or a gradient is infinite at "
                "some dose of the designs, or two visits are almost perfectly correlated. Remove "
                "that dose."
            )
        return for_the_caller(Information(matrix, tuple(positions)))
