"""An adaptive mesh of doses for curves that belong to no study, such as fitted ones."""

from collections.abc import Sequence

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
    curves: Sequence[tuple[Model, str]], region: Float[np.ndarray, "2"], log: bool
) -> Float[np.ndarray, " mesh"]:
    """Increasing doses that are dense wherever some curve changes quickly.

    This is the mesh on which a design for these curves would be certified.

    Args:
        curves: Each model, with the name of its family. Of more curves than a study may have
            groups, an evenly spaced selection is used.
        region: The lowest and the highest dose.
        log: Whether the dose axis is logarithmic. That counts only for a region above 0.
    """
    if region[0] == region[1]:
        return np.array(region[:1], float)
    scale = "log" if log and region[0] > 0 else "linear"
    stride = 1 + (len(curves) - 1) // sizes.GROUPS
    # A model that gives a probability or a rate itself may be fitted at 0 or 1, where its family
    # has no finite information. The normal family has no such limit.
    groups = [
        Group(model, family=NORMAL.name if gives_response(model) else family)
        for model, family in curves[::stride]
    ]
    problem = Problem(groups, doses=region, region=region, scale=scale)
    with float64():
        task = make_task(problem)
        return np.unique(in_float64(follow, task, default_cells(task)).region)
