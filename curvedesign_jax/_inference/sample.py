"""A group's observations, reduced to what a likelihood needs of them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Rows(NamedTuple):
    """The rows of a table: each one's cell, its mean response, and the observations behind that."""

    cell: Int[np.ndarray, " rows"]
    response: Float[np.ndarray, "sets rows"]
    size: Float[np.ndarray, " rows"]


class Sample(NamedTuple):
    """Some data sets with the same cells. A cell is a dose with one value of each covariate.

    Attributes:
        counts: The observations in each cell; for a binomial response, the trials.
        within: The sum of squares around the cells' means; for other families, that deviance.
        covariates: Their columns, centred on the values at which curves are compared.
    """

    doses: Float[np.ndarray, " cells"]
    counts: Float[np.ndarray, " cells"]
    means: Float[np.ndarray, "cells sets"]
    within: Float[np.ndarray, " sets"]
    covariates: dict[str, Float[np.ndarray, " cells"]]
    rows: Rows | None = None


def deviance(family: str, response: Any, expected: Any) -> Any:
    """The deviance of one observation with this mean response."""
    from scipy.special import rel_entr

    if family == "normal":
        return (response - expected) ** 2
    if family == "poisson":
        return 2 * (rel_entr(response, expected) - response + expected)
    return 2 * (rel_entr(response, expected) + rel_entr(1 - response, 1 - expected))


def summarise(
    dose: Float[np.ndarray, " rows"],
    response: Float[np.ndarray, "sets rows"],
    family: str = "normal",
    size: Float[np.ndarray, " rows"] | None = None,
    spread: float = 0.0,
    covariates: dict[str, np.ndarray] | None = None,
) -> Sample:
    """The sample of some rows.

    Args:
        dose: Each row's dose.
        response: Its mean response, in each data set.
        family: That of the response.
        size: The observations behind each row; 1 by default.
        spread: The sum of squares within the rows, if they are summaries.
        covariates: Columns that enter the mean linearly.
    """
    size, covariates = np.ones(dose.size) if size is None else size, covariates or {}
    if covariates:
        cells, index = np.unique([dose, *covariates.values()], return_inverse=True, axis=1)
    else:
        cells, index = np.unique(dose, return_inverse=True)
    cells, index = np.atleast_2d(cells), index.reshape(-1)
    order, rows = np.argsort(index, kind="stable"), np.bincount(index)
    counts = np.bincount(index, size)
    means = np.add.reduceat((response * size)[:, order], np.cumsum(rows) - rows, axis=1) / counts
    within = spread + (
        np.zeros(len(response))
        if rows.max() == 1
        else deviance(family, response, means[:, index]) @ size
    )
    columns = dict(zip(covariates, cells[1:], strict=True))
    return Sample(cells[0], counts, means.T, within, columns, Rows(index, response, size))


def planned(doses: Float[np.ndarray, " cells"], counts: Float[np.ndarray, " cells"]) -> Sample:
    """The cells of a trial that has no data yet."""
    return Sample(doses, counts, np.empty((doses.size, 0)), np.empty(0), {})
