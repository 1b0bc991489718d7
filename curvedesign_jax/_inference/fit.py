"""`fit`, and the fitted curve."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._formats.display import Tabular, finite_or_none
from .._problem.group import Group
from .._problem.model import Model, own_mean, values_of, with_values
from .._problem.values import numbers
from .._runtime.errors import CurveDesignError
from .curve import Curve, as_model, check_limits, summarise
from .regression import Data, Estimate, Regression

# A normal matrix this ill-conditioned does not determine the parameter.
_UNDETERMINED = 1e12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """A fitted curve. For several data sets, each number is an array with an entry for each.

    Attributes:
        name: The group's name.
        parameters: The estimates by name, and the known parameters.
        standard_errors: Asymptotic ones; infinite where the data do not determine the parameter.
        on_limit: Whether each estimate is on a limit, where its standard error means little.
        flagged: Whether an estimate is on a limit or not determined, the search did not converge,
            or the curve fits no better than a constant by AIC.
        sigma: The residual standard deviation, from the unbiased variance.
        rss: The residual sum of squares.
        aic: Akaike's criterion, counting sigma, as R does.
        n: The number of observations.
        doses: The distinct doses.
        counts: The observations at each.
        means: The mean response at each.
    """

    name: str
    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    on_limit: dict[str, Any]
    flagged: Any
    sigma: Any
    rss: Any
    aic: Any
    n: int
    doses: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    _template: Model

    @property
    def model(self) -> Model:
        """The model at the estimates."""
        if np.ndim(self.sigma):
            raise CurveDesignError(
                "This Fit holds several data sets. Fit one of them to get its model."
            )
        return with_values(
            self._template, {key: np.float64(value) for key, value in self.parameters.items()}
        )

    def to_group(self) -> Group:
        """A group with the estimates as its guesses, for planning the next trial."""
        return Group(self.model, self.sigma, self.name)

    def to_dict(self) -> dict[str, Any]:
        """The fit in plain JSON types."""
        mean = own_mean(self._template)
        keys = ("parameters", "standard_errors", "on_limit", "flagged", "sigma", "rss", "aic", "n")
        return finite_or_none(
            {"name": self.name}
            | (mean.study if mean else {})
            | {key: getattr(self, key) for key in keys}
        )

    def _lead(self) -> list[str]:
        if np.ndim(self.sigma):
            return [f"{np.size(self.sigma)} fits, of which {np.sum(self.flagged)} are flagged."]
        mean = own_mean(self._template)
        kind = next(iter(mean.study.values())) if mean else "own function"
        lines = [
            f"Group {self.name}: {kind}, {self.n} observations, sigma {self.sigma:.6g}, AIC "
            f"{self.aic:.6g}."
        ]
        if self.flagged:
            ends = [key for key, flag in self.on_limit.items() if flag]
            reason = (
                f"{', '.join(ends)} ended on a limit"
                if ends
                else "the data hardly determine this curve"
            )
            lines.append(
                f"Take care with group {self.name}: {reason}, so its standard errors and band "
                "may mislead."
            )
        return lines

    def _tables(self) -> list[list[dict[str, Any]]]:
        if np.ndim(self.sigma):
            columns = {key: self.parameters[key] for key in self.on_limit} | {
                "sigma": self.sigma,
                "flagged": self.flagged,
            }
            return [
                [
                    dict(zip(columns, row, strict=True))
                    for row in zip(*(c.tolist() for c in columns.values()), strict=True)
                ]
            ]
        return [
            [
                {
                    "group": self.name,
                    "parameter": key,
                    "estimate": float(value),
                    "standard error": self.standard_errors.get(key),
                    "note": "known"
                    if key not in self.on_limit
                    else "on a limit"
                    if self.on_limit[key]
                    else "",
                }
                for key, value in self.parameters.items()
            ]
        ]


def fits_of(regression: Regression, data: Data, estimate: Estimate, *, single: bool) -> list[Fit]:
    """A `Fit` for each curve of a regression."""
    variances = np.einsum("iib->ib", regression.covariance(estimate))
    lower, upper = regression.lower[:, None], regression.upper[:, None]
    ends = np.isclose(estimate.theta, lower, 1e-9, 0) | np.isclose(estimate.theta, upper, 1e-9, 0)
    errors = np.sqrt(np.where(variances > 0, variances, np.inf))
    errors[
        errors
        > _UNDETERMINED**0.5
        * np.maximum(np.abs(estimate.theta), np.where(np.isfinite(upper), upper, np.inf))
    ] = np.inf

    def shaped(values: np.ndarray) -> Any:
        return values[..., 0].item() if single else values

    found = []
    for k, (curve, places) in enumerate(zip(regression.curves, regression.places, strict=True)):
        rss, n, means = estimate.squares[k], curve.size, data.means[k]
        if single and not np.isfinite(rss).all():
            raise CurveDesignError(
                f"The model of group {curve.name!r} is not finite at its doses, which run from "
                f"{curve.doses[0]:.6g} to {curve.doses[-1]:.6g}. Choose another model, other "
                "limits or other starting values."
            )
        total = data.within[k] + curve.counts @ (means - curve.counts @ means / n) ** 2
        flat = total * np.exp(-2 * (len(places) - 1) / n) <= rss
        doubtful = (
            (ends | np.isinf(errors))[places].any(0)
            | ~estimate.converged
            | (flat & (len(places) > 1))
        )
        by_name = [
            {key: shaped(rows[place]) for key, place in zip(curve.names, places, strict=True)}
            for rows in (estimate.theta, errors, ends)
        ]
        aic = n * (np.log(2 * np.pi * np.maximum(rss, 1e-300) / n) + 1) + 2 * (len(places) + 1)
        found.append(
            Fit(
                curve.name,
                {key: float(value) for key, value in values_of(curve.model).items()} | by_name[0],
                by_name[1],
                by_name[2],
                shaped(doubtful),
                shaped(np.sqrt(estimate.variances[k])),
                shaped(rss),
                shaped(aic),
                n,
                curve.doses,
                curve.counts.astype(int),
                means[:, 0] if single else means.T,
                curve.model,
            )
        )
    return found


def fit(
    model: Model | str,
    dose: ArrayLike,
    response: ArrayLike,
    *,
    limits: Mapping[str, Any] | None = None,
    name: str = "data",
) -> Fit:
    """Fit a curve by bounded least squares.

    Args:
        model: The name of a built-in model, or a `Model`. Built-in models need no starting values;
            any other starts from its own.
        dose: The dose of each observation.
        response: The responses, or a matrix with a data set in each row.
        limits: `(lower, upper)` by parameter, in place of the defaults.
        name: The name of the group.

    Examples:
        >>> line = fit("linear", [0, 1, 2, 3], [1.0, 3.1, 4.9, 7.0])
        >>> round(line.parameters["slope"], 6)
        1.98
    """
    doses, responses = numbers("dose", dose, 1), numbers("response", response)
    if responses.ndim not in (1, 2) or responses.shape[-1] != doses.size or not responses.size:
        raise CurveDesignError(
            f"response has shape {responses.shape} for {doses.size} doses. Give one response for "
            "each dose."
        )
    sample, model = summarise(doses, np.atleast_2d(responses)), as_model(model, doses)
    regression = Regression(
        [Curve(name, model, sample.doses, sample.counts, check_limits(limits, [(name, model)]))]
    )
    data, single = Data((sample.means,), sample.within[None]), responses.ndim == 1
    return fits_of(
        regression, data, regression.fit(data) if single else regression.refit(data), single=single
    )[0]
