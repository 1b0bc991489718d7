"""Numbers that stand for a problem's Python functions, which can be neither stored nor compared.

They are the functions' values and gradients at some doses, in the rows of the sweep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.model import mean_and_gradient, own_mean
from .._curves.parameters import scalars_of
from .._curves.targets import target_snapshot
from .._problem.arms import variable_names
from .._problem.group import Group, has_variance_function
from .._problem.points import Points
from .._problem.problem import Problem, model_variants
from .._problem.spaces import dose_list, dose_range
from .._runtime.padding import extended
from .._runtime.precision import in_float64
from .._runtime.values import Numbers, namespace
from .._scoring.plans import VectorLike
from .batches import skipping_model_errors
from .job import Job
from .paths import with_row
from .table import Rows

# Where the functions are evaluated, as fractions of a group's dose range.
_SHARES = np.union1d(np.linspace(0.03, 0.97, 14), np.geomspace(1e-9, 0.02, 10))
_BATCH = 256
# Larger than rounding differences between machines, and far smaller than float32's errors.
_AGREE = 1e-10


class Fingerprint(NamedTuple):
    """A summary of a problem's Python functions in each row of a sweep.

    Attributes:
        values: One number for each row, which is 0 where a function raises.
        telling: Whether every function had a finite value other than 0 in that row. If not,
            different functions could give the same number.
    """

    values: Float[Numbers, " rows"]
    telling: Bool[Numbers, " rows"]


def has_functions(problem: Problem) -> bool:
    """Whether a problem holds any Python function."""
    groups = [group for guess in model_variants(problem) for group in guess]
    own = all(
        own_mean(group.model) is not None and not has_variance_function(group) for group in groups
    )
    return not (own and isinstance(problem.target, str))


def sample_points(
    problem: Problem, group: Group, shares: Float[np.ndarray, " points"]
) -> Float[Numbers, "points *variables"]:
    """Points at some shares of a group's range. Several variables take the shares in turns."""
    names = variable_names(problem)
    if len(names) < 2:
        lower, upper = dose_range(problem, group)
        return lower + (upper - lower) * shares
    listed = dose_list(problem, group) if group.design is None else group.design.points
    assert isinstance(listed, Points)
    columns = dict(zip(listed.names, listed.columns, strict=True))
    points = [
        columns[name].min() + (columns[name].max() - columns[name].min()) * np.roll(shares, 3 * k)
        for k, name in enumerate(names)
    ]
    return namespace(points).stack(points, -1)


def _digest(values: Float[Array, "... doses"]) -> Array:
    """A sum that changes with the size and the shape of each function, in any unit."""
    values = jnp.nan_to_num(values, posinf=0.0, neginf=0.0)
    size = jnp.abs(values).max(-1, keepdims=True) + 1e-300
    terms = (values / size + jnp.log(size) / 100).reshape(-1)
    return terms @ np.cos(np.arange(terms.size)) / np.sqrt(terms.size)


def _tells(values: Float[Array, "... doses"]) -> Bool[Array, ""]:
    """Whether any value is finite and not 0, and so can tell two functions apart."""
    return (jnp.isfinite(values) & (values != 0)).any()


def _of_rows(problem: Problem, paths: tuple[str, ...], rows: Array) -> Fingerprint:
    def of_row(row: Array) -> Fingerprint:
        changed = with_row(problem, paths, row, True)
        parts = []
        telling = []
        for group in (group for guess in model_variants(changed) for group in guess):
            doses = sample_points(changed, group, _SHARES)
            if own_mean(group.model) is None:
                found = jax.vmap(lambda t, model=group.model: mean_and_gradient(model, t))(doses)
                parts.append(jnp.stack(jax.tree.leaves(found)))
                telling.append(_tells(parts[-1]))
            if has_variance_function(group):
                parts.append(jax.vmap(group.variance.function)(doses))
                telling.append(_tells(parts[-1]))
            if not isinstance(changed.target, str):
                function = target_snapshot(changed.target, group.model)
                scalars = [jnp.asarray(x, float) for x in scalars_of(group.model.parameters)]
                parts += [function(scalars), *jax.jacfwd(function)(scalars)]
                telling.append(_tells(jnp.stack(parts[-1 - len(scalars) :])))
        digests = jnp.stack([_digest(part) for part in parts])
        return Fingerprint(digests @ (2 + np.cos(np.arange(len(parts)))), jnp.stack(telling).all())

    return jax.lax.map(of_row, rows)


def fingerprint(job: Job, rows: Rows | Float[np.ndarray, "rows paths"]) -> Fingerprint:
    """The fingerprint of a frozen job that `has_functions`."""
    found = Fingerprint(np.zeros(len(rows)), np.zeros(len(rows), bool))

    def work(index: np.ndarray) -> Fingerprint:
        padded = extended(index, min(_BATCH, len(rows)))
        return in_float64(_of_rows, job.problem, job.paths, rows[padded])

    for start in range(0, len(rows), _BATCH):
        batch = np.arange(start, min(start + _BATCH, len(rows)))
        for index, (values, telling) in skipping_model_errors(work, batch):
            found.values[index] = values[: index.size]
            found.telling[index] = telling[: index.size]
    return found


def agree(first: VectorLike, second: VectorLike, rows: int = 1) -> bool:
    """Whether two fingerprints are equal within rounding. Each entry is a sum over `rows` rows."""
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 0, _AGREE * rows)
