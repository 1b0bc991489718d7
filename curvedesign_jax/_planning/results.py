"""Reading stored results."""

from typing import Any

import numpy as np

from .._problem.design import Design
from .._problem.study import check_format, from_dict
from .._runtime.errors import CurveDesignError
from .._search.pipeline import STATUSES
from .solution import Solution


def solution_from_dict(result: dict[str, Any]) -> Solution:
    """The solution that `Solution.to_dict` wrote."""
    try:
        check_format(result["format"], "result")
        first, second = (Design(each["points"], each["weights"]) for each in result["designs"])
        efficiencies = result.get("scenario_efficiencies")
        fields: list[Any] = [
            (first, second),
            np.array(result["allocation"], float),
            np.float64(result["value"]),
            np.float64(result["efficiency_bound"]),
            np.int64(STATUSES.index(result["status"])),
            Design(**result["rho"]),
            None if efficiencies is None else np.array(efficiencies, float),
            from_dict(result["study"]),
        ]
    except CurveDesignError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise CurveDesignError(
            f"This is not a whole result of solve ({error!r}). Solve its study again."
        ) from None
    return Solution(*fields)
