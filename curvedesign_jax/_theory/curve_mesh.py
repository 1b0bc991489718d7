"""The certificate's mesh for curves that belong to no study, such as fitted ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._curves.families import NORMAL
from .._curves.model import Model
from .._curves.shape import gives_response
from .._problem.group import Group
from .._problem.problem import Problem
from .._runtime import sizes
from .._runtime.precision import float64, in_float64
from .mesh import default_cells, follow
from .statement import make_task


def curve_mesh(
    curves: Sequence[tuple[Model, str]], region: Any, log: bool
) -> Float[np.ndarray, " mesh"]:
    """The certificate's mesh on the region, which follows these models with their families."""
    if region[0] == region[1]:
        return np.array(region[:1], float)
    scale = "log" if log and region[0] > 0 else "linear"
    # Where the model gives the response itself, a fit may lie on the end of the family's range.
    groups = [
        Group(model, family=NORMAL.name if gives_response(model) else family)
        for model, family in curves[:: 1 + (len(curves) - 1) // sizes.GROUPS]
    ]
    problem = Problem(groups, doses=region, region=region, scale=scale)
    with float64():
        task = make_task(problem)
        return np.unique(in_float64(follow, task, default_cells(task)).region)
