"""`analyze`: from a table of observations to a verdict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._formats.cells import MISSING, label_column, number_columns
from .._formats.tables import Columns, columns_of, named
from .._problem.model import Model
from .._problem.problem import Problem
from .._runtime.errors import CurveDesignError, brief, unknown
from .analysis import Analysis, Settings, compare
from .curve import Sample, summarise
from .simulation import check_normal


def _order(label: str) -> tuple[float, str]:
    try:
        return float(label), label
    except ValueError:
        return np.inf, label.casefold()


def _two_groups(table: Columns, column: str, labels: np.ndarray, complete: np.ndarray) -> list[str]:
    present = sorted(set(labels[complete]) - {""}, key=_order)
    # NA may be North America, if without it there is no second group.
    names = (
        present
        if len(present) == 2
        else [label for label in present if label.lower() not in MISSING]
    )
    if len(names) < 2:
        raise CurveDesignError(
            f"Column {column!r} has the groups {brief(names)} with complete rows, and two are "
            "needed. Check the columns."
        )
    if len(names) > 2:
        rarest = min(names[:1000], key=lambda label: np.count_nonzero(labels[:10_000] == label))
        raise CurveDesignError(
            f"Column {column!r} has {len(names)} groups, {brief(names)}, and two are needed. Row "
            f"{table.rows[int(np.argmax(labels == rarest))]} has {brief(rarest)}. Correct the "
            "labels, or name two groups in models."
        )
    return names


def read_samples(
    data: Any, group: str, dose: str, response: str, wanted: list[str] | None, sheet: str | None
) -> tuple[dict[str, Sample], int]:
    """Each group's data by dose, and the number of rows dropped for a missing value."""
    if len({group, dose, response}) < 3:
        raise CurveDesignError("group, dose and response must be three different columns.")
    table = columns_of(data, named(str(group), str(dose), str(response)), sheet)
    doses, responses = number_columns(table, [str(dose), str(response)])
    labels, complete = label_column(table, str(group)), np.isfinite(doses) & np.isfinite(responses)
    names = wanted or _two_groups(table, group, labels, complete)
    samples = {}
    for name in names:
        if not (own := complete & (labels == name)).any():
            raise unknown(
                f"group with complete rows in column {group!r}:",
                name,
                sorted(set(labels[complete])),
            )
        samples[name] = summarise(doses[own], responses[own][None])
    unlabelled = [label for label in set(labels) if label.lower() in MISSING and label not in names]
    return samples, int((~complete | np.isin(labels, unlabelled)).sum())


def analyze(
    data: Any,
    *,
    group: str,
    dose: str,
    response: str,
    models: Any,
    margin: float | None = None,
    alpha: float = 0.05,
    test: str = "band",
    region: Any = None,
    shared: Sequence[str] = (),
    limits: Mapping[str, Any] | None = None,
    replicates: int = 1999,
    seed: int = 0,
    sheet: str | None = None,
) -> Analysis:
    """Fit two curves to normal responses, and test whether they are similar.

    Args:
        data: A DataFrame, or the path of a CSV, TSV or xlsx file.
        group: The column that names the groups.
        dose: The column of doses.
        response: The column of responses.
        models: A name or `Model` for both groups; a list of two, for the groups in sorted order; a
            mapping from two groups' names to their models; or a `Problem`, whose groups' names,
            models and shared parameters are used.
        margin: The largest difference that counts as similar.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        test: Which of `"band"`, `"pointwise"` and `"bootstrap"` gives the verdict. All are run.
        region: Where to compare the curves; by default, where both groups have doses.
        shared: Parameters that the curves have in common.
        limits: `(lower, upper)` by parameter name, or by path such as `"weekly.ed50"`.
        replicates: The size of each bootstrap.
        seed: The same seed gives the same result.
        sheet: The sheet of a spreadsheet, if more than one has the columns.
    """
    settings, wanted = Settings.checked(margin, alpha, replicates, seed), None
    if isinstance(models, Problem):
        check_normal(models)
        shared, region = shared or models.shared, models.region if region is None else region
        models = {each.name: each.model for each in models.groups}
    if isinstance(models, Mapping):
        wanted, models = [str(name) for name in models], list(models.values())
    elif isinstance(models, (str, Model)):
        models = (
            [each.strip() for each in models.split(",")] if isinstance(models, str) else [models]
        )
    if isinstance(models, Sequence) and len(models) == 1 and wanted is None:
        models = [*models, *models]
    if not isinstance(models, Sequence) or len(models) != 2:
        raise CurveDesignError(
            f'models must give one model or two, such as ["linear", "emax"], not {brief(models)}.'
        )
    samples, dropped = read_samples(data, group, dose, response, wanted, sheet)
    return compare(
        samples,
        models,
        settings,
        test,
        region,
        [shared] if isinstance(shared, str) else shared,
        limits,
        dropped,
    )
