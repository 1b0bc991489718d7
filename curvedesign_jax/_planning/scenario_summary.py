"""The efficiencies under a problem's scenarios, as tables. Many are summed up."""

import numpy as np
from jaxtyping import Float

from .._problem.problem import Problem, names_of
from .._problem.scenario import changes_of
from .._problem.scenario_table import scenario_weights
from .._runtime.values import Numbers

# With more scenarios than this, a result prints their quantiles and the worst few.
MAX_PRINTED_SCENARIOS = 50
_WORST_PRINTED = 5
_QUANTILES = {"worst": 0.0, "5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "best": 1.0}


def printed_scenarios(efficiencies: Float[Numbers, " scenarios"]) -> list[int]:
    """The positions of the scenarios that a result lists: all, or the worst few of many."""
    if len(efficiencies) <= MAX_PRINTED_SCENARIOS:
        return list(range(len(efficiencies)))
    return np.argsort(np.asarray(efficiencies), kind="stable")[:_WORST_PRINTED].tolist()


def quantile_tables(
    problem: Problem, efficiencies: Float[Numbers, " scenarios"]
) -> list[list[dict[str, object]]]:
    """The quantiles of many efficiencies, weighted if the design is an average. Few get none."""
    if len(efficiencies) <= MAX_PRINTED_SCENARIOS:
        return []
    weights = (
        None if problem.robust == "maximin" else np.asarray(scenario_weights(problem.scenarios))
    )
    quantiles = np.quantile(
        np.asarray(efficiencies), list(_QUANTILES.values()), method="inverted_cdf", weights=weights
    )
    row: dict[str, object] = {"": f"efficiency in {len(efficiencies):,} scenarios"}
    return [[row | dict(zip(_QUANTILES, quantiles.tolist(), strict=True))]]


def scenario_tables(
    problem: Problem, efficiencies: Float[Numbers, " scenarios"]
) -> list[list[dict[str, object]]]:
    """The tables that a solution prints about its scenarios."""
    quantiles = quantile_tables(problem, efficiencies)
    rows: list[dict[str, object]] = [
        {
            "worst scenarios" if quantiles else "scenario": k + 1,
            "changes": changes_of(problem.scenarios[k], names_of(problem)),
            "efficiency": float(efficiencies[k]),
        }
        for k in printed_scenarios(efficiencies)
    ]
    return [*quantiles, rows]
