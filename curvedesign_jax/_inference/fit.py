"""`fit`, and the fitted curve."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._formats.display import Tabular, finite_or_none
from .._problem.group import FAMILIES, Group
from .._problem.model import Model, own_mean, values_of, with_values
from .._problem.values import choice, numbers
from .._runtime.errors import CurveDesignError
from .best_fit import best_fit, many_fits
from .curve import Curve, as_model
from .data_sets import Estimate
from .families import check_possible, is_separated, proportions, saturated_deviance
from .limits import check_limits
from .regression import Regression
from .sample import deviance, summarise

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
            the curve fits no better than a constant by AIC, or binary or count data are separated.
        sigma: The residual standard deviation, from the unbiased variance; 1 if not normal.
        rss: The residual sum of squares; for binary and count responses, the deviance.
        aic: Akaike's criterion, counting sigma, as R does.
        n: The number of observations; for a binomial response, of trials.
        doses: The distinct doses.
        counts: The observations at each.
        means: The mean response at each.
        family: That of the response.
        covariates: The coefficient of each covariate, whose standard error is with the others.
        separated: Whether the likelihood has no maximum, as when no or all subjects respond.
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
    family: str = "normal"
    covariates: dict[str, Any] = dataclasses.field(default_factory=dict)
    separated: Any = False

    @property
    def deviance(self) -> Any:
        """The deviance, which for a normal response is `rss`."""
        return self.rss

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
        return Group(self.model, self.sigma, self.name, family=self.family)

    def to_dict(self) -> dict[str, Any]:
        """The fit in plain JSON types."""
        mean = own_mean(self._template)
        keys = ("parameters", "standard_errors", "on_limit", "flagged", "sigma", "rss", "aic", "n")
        more = ("family", "deviance", "separated") * (self.family != "normal")
        more += ("covariates",) * bool(self.covariates)
        return finite_or_none(
            {"name": self.name}
            | (mean.study if mean else {})
            | {key: getattr(self, key) for key in (*keys, *more)}
        )

    def _lead(self) -> list[str]:
        if np.ndim(self.sigma):
            return [f"{np.size(self.sigma)} fits, of which {np.sum(self.flagged)} are flagged."]
        mean = own_mean(self._template)
        kind = next(iter(mean.study.values())) if mean else "own function"
        noise = f"sigma {self.sigma:.6g}" if self.family == "normal" else f"deviance {self.rss:.6g}"
        lines = [f"Group {self.name}: {kind}, {self.n} observations, {noise}, AIC {self.aic:.6g}."]
        if self.flagged:
            lines.append(
                f"Take care with group {self.name}: {self._fault()}, so its standard errors and "
                "band may mislead."
            )
        return lines

    def _fault(self) -> str:
        """Why the fit is flagged."""
        if self.separated:
            return "its data show separation (at some doses the fitted response is exactly 0 or 1)"
        ends = [key for key, flag in self.on_limit.items() if flag]
        return (
            f"{', '.join(ends)} ended on a limit"
            if ends
            else "the data hardly determine this curve"
        )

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
                    "note": "covariate"
                    if key in self.covariates
                    else "known"
                    if key not in self.on_limit
                    else "on a limit"
                    if self.on_limit[key]
                    else "",
                }
                for key, value in (self.parameters | self.covariates).items()
            ]
        ]


def _fit_of(
    curve: Curve, figures: dict[str, np.ndarray], doubtful: np.ndarray, single: bool
) -> Fit:
    """A curve's `Fit`, from its figures with the data sets last."""

    def shaped(values: np.ndarray) -> Any:
        return values[..., 0].item() if single else values

    def by_name(key: str, names: Any) -> dict[str, Any]:
        return {
            n: shaped(row) for n, row in zip(curve.names, figures[key], strict=True) if n in names
        }

    sample, n, count, loss = curve.sample, curve.size, len(curve.names), figures["deviance"]
    flat = sample.within + curve.counts @ deviance(
        curve.family, sample.means, curve.counts @ sample.means / n
    )
    if curve.family == "normal":
        aic = n * (np.log(2 * np.pi * np.maximum(loss, 1e-300) / n) + 1) + 2 * (count + 1)
        featureless = flat * np.exp(-2 * (count - 1) / n) <= loss
    else:
        aic = loss + saturated_deviance(curve) + 2 * count
        featureless = flat <= loss + 2 * (count - 1)
    doses, first = np.unique(curve.doses, return_index=True)
    counts = np.add.reduceat(curve.counts, first)
    means = (
        np.add.reduceat(curve.counts[:, None] * sample.means, first) / counts[:, None]
        if sample.covariates
        else sample.means
    )
    estimated = curve.model.estimated
    return Fit(
        curve.name,
        {key: float(value) for key, value in values_of(curve.model).items()}
        | by_name("theta", estimated),
        by_name("errors", curve.names),
        by_name("ends", estimated),
        shaped(doubtful | figures["separated"] | (featureless & (count > 1))),
        shaped(np.sqrt(figures["variance"])),
        shaped(loss),
        shaped(aic),
        n,
        doses,
        counts.round().astype(int),
        means[:, 0] if single else means.T,
        curve.model,
        curve.family,
        by_name("theta", sample.covariates),
        shaped(figures["separated"]),
    )


def fits_of(regression: Regression, estimate: Estimate, limits: Any = None) -> list[Fit]:
    """A `Fit` for each curve of a regression. Several data sets come with their own `limits`."""
    theta, (lower, upper) = estimate.theta, limits or (regression.lower, regression.upper)
    variances = (regression.root(estimate) ** 2).sum(0)
    ends = np.isclose(theta, lower, 1e-9, 0) | np.isclose(theta, upper, 1e-9, 0)
    errors = np.sqrt(np.where(variances > 0, variances, np.inf))
    errors[errors > _UNDETERMINED**0.5 * np.maximum(np.abs(theta), np.abs(upper))] = np.inf
    separated, found = is_separated(regression, estimate), []
    for k, (curve, places) in enumerate(zip(regression.curves, regression.places, strict=True)):
        figures = {"theta": theta[places, k], "errors": errors[places, k], "ends": ends[places, k]}
        figures |= {"deviance": estimate.deviances[k], "variance": estimate.variances[k]}
        doubtful = (figures["ends"] | np.isinf(figures["errors"])).any(0) | ~estimate.converged
        found.append(
            _fit_of(curve, figures | {"separated": separated[k]}, doubtful, limits is None)
        )
    return found


def fit(
    model: Model | str,
    dose: ArrayLike,
    response: ArrayLike,
    *,
    limits: Mapping[str, Any] | None = None,
    name: str = "data",
    family: str = "normal",
    total: ArrayLike | None = None,
) -> Fit:
    """Fit a curve by maximum likelihood within limits: for a normal response, least squares.

    Args:
        model: The name of a built-in model, or a `Model`. Built-in models need no starting values;
            any other starts from its own.
        dose: The dose of each observation.
        response: The responses, or a matrix with a data set in each row.
        limits: `(lower, upper)` by parameter, in place of the defaults.
        name: The name of the group.
        family: `"normal"`, `"binomial"` or `"poisson"`. The model is the logit or the log rate.
        total: For a binomial response, the trials in each row; 1 by default.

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
    family, model = choice("family", family, FAMILIES), as_model(model, doses)
    sizes = None if total is None else numbers("total", total)
    if sizes is not None and (family != "binomial" or sizes.shape not in ((), doses.shape)):
        raise CurveDesignError('total must be one number for each dose, with family = "binomial".')
    sizes = np.broadcast_to(1.0 if sizes is None else sizes, doses.shape)
    shares = proportions(family, np.atleast_2d(responses), sizes, lambda row: f"Response {row + 1}")
    sample = summarise(doses, shares, family, sizes)
    regression = Regression(
        [Curve(name, model, sample, check_limits(limits, [(name, model)]), family)]
    )
    regression.check_data()
    check_possible(regression.curves[0])
    if responses.ndim == 1:
        return fits_of(*best_fit(regression))[0]
    return fits_of(regression, *many_fits(regression))[0]
