"""`Fit`: a fitted curve, as its user sees it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypedDict

import jax
import numpy as np

from ..._curves.families import ESTIMATES, FAMILIES, NORMAL, Family
from ..._curves.model import Model, own_mean, values_of, with_values
from ..._curves.shape import shape_of
from ..._estimation.data import Data
from ..._estimation.one_curve import CONVERGED, STATUSES, FitStatistics
from ..._formats.output.display import Tabular, finite_or_none
from ..._problem.group import Group
from ..._runtime.blocks import arrays
from ..._runtime.errors import CurveDesignError
from ..._runtime.precision import traced
from ..._runtime.values import namespace, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """A fitted curve, as a pytree. For several data sets, each number has an entry for each.

    Attributes:
        name: The group's name.
        parameters: The estimates by name, and the known parameters.
        standard_errors: Asymptotic ones; infinite where the data do not determine the parameter.
        on_limit: Whether each estimate is on a limit, where its standard error means little.
        flagged: Whether an estimate is on a limit or not determined, the search did not converge,
            a nonlinear curve fits no better than a constant, or binary or count data are separated.
        sigma: The residual standard deviation, from the unbiased variance; 1 if not normal.
        rss: The residual sum of squares; for binary and count responses, the deviance.
        aic: Akaike's criterion, counting sigma, as R does.
        n: The number of observations; for a binomial response, of trials.
        doses: The distinct doses. Where the doses are traced, every row's, in rising order.
        counts: The observations at each; for each data set, if some wells are missing.
        means: The mean response at each; NaN where all its wells are missing.
        family: That of the response.
        covariates: The coefficient of each covariate, whose standard error is with the others.
        separated: Whether the likelihood has no maximum, as when no or all subjects respond.
        covariance: That of the estimates, in the order of `estimated`.
        status_code: The status as a number, which can be traced.
        estimated: The names of the estimated parameters, and then of the covariates.
        variance: What the variance is `sigma**2` times, as a `Group` takes it; None for 1.
        dispersion: That of binary or count data, if it was estimated.
        from_estimates: Whether the data were estimates with known errors. Then `n` counts those,
            `counts` are one over their variances, and `rss` is the generalised sum of squares.
    """

    name: str = dataclasses.field(metadata={"static": True})
    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    on_limit: dict[str, Any]
    flagged: Any
    sigma: Any
    rss: Any
    aic: Any
    n: Any
    doses: Any
    counts: Any
    means: Any
    _template: Model
    family: str = static(default=NORMAL.name)
    covariates: dict[str, Any] = dataclasses.field(default_factory=dict)
    separated: Any = False
    covariance: Any = None
    status_code: Any = CONVERGED
    estimated: tuple[str, ...] = static(default=())
    variance: Any = static(default=None)
    dispersion: Any = None
    from_estimates: bool = static(default=False)

    @property
    def converged(self) -> Any:
        """Whether the fit was found and is determined. This can be traced."""
        return self.status_code == CONVERGED

    @property
    def status(self) -> Any:
        """`"converged"`, `"unconverged"`, `"singular"` if the data do not determine a parameter, or
        `"invalid"` for data that cannot be fitted. While tracing, use `converged`.
        """
        if traced(self.status_code):
            raise CurveDesignError(
                "status is text, and cannot be traced. Use converged or status_code."
            )
        found = np.array(STATUSES)[np.asarray(self.status_code)]
        return found if np.ndim(found) else str(found)

    @property
    def _is_counted(self) -> bool:
        return FAMILIES[self.family].is_counted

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
            self._template,
            {
                key: namespace(value).asarray(value, float)[()]
                for key, value in self.parameters.items()
            },
        )

    def to_group(self) -> Group:
        """A group with the estimates as its guesses, for planning the next trial."""
        if self.from_estimates:
            raise CurveDesignError(
                "Estimates do not tell the sigma of one subject, which a plan needs. Write the "
                "group yourself, as Group(fit.model, sigma)."
            )
        noise = {"family": self.family, "variance": self.variance, "dispersion": self.dispersion}
        return Group(self.model, self.sigma, self.name, **noise)

    def to_dict(self) -> dict[str, Any]:
        """The fit in plain JSON types."""
        mean = own_mean(self._template)
        keys = ("parameters", "standard_errors", "on_limit", "flagged", "sigma", "rss", "aic", "n")
        more = ["family", "deviance", "separated"] if self._is_counted else []
        more += [
            key for key in ("covariates", "dispersion", "from_estimates") if getattr(self, key)
        ]
        if isinstance(self.variance, str):
            more.append("variance")
        return finite_or_none(
            {"name": self.name}
            | (mean.study if mean else {})
            | {key: getattr(self, key) for key in (*keys, *more)}
        )

    def __str__(self) -> str:
        return f"Fit({self.name}, traced)" if traced(self) else super().__str__()

    def _lead(self) -> list[str]:
        if np.ndim(self.sigma):
            return [f"{np.size(self.sigma)} fits, of which {np.sum(self.flagged)} are flagged."]
        mean = own_mean(self._template)
        kind = next(iter(mean.study.values())) if mean else "own function"
        noise = f"deviance {self.rss:.5g}" if self._is_counted else f"sigma {self.sigma:.4g}"
        if isinstance(self.variance, str):
            noise += f" with the variance {self.variance}"
        rows = "observations"
        if self.from_estimates:
            rows = "estimates"
            noise = f"generalised sum of squares {self.rss:.4g}"
        lines = [f"Group {self.name}: {kind}, {self.n} {rows}, {noise}, AIC {self.aic:.1f}."]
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
        if ends:
            return f"{', '.join(ends)} ended on a limit"
        if shape_of(self._template) is None:
            return "its starting values are too far off, or the data hardly determine this curve"
        return "the data hardly determine this curve"

    def _note(self, key: str) -> str:
        if key in self.covariates:
            return "covariate"
        if key not in self.on_limit:
            return "known"
        return "on a limit" if self.on_limit[key] else ""

    def _tables(self) -> list[list[dict[str, Any]]]:
        if np.ndim(self.sigma):
            columns = {key: self.parameters[key] for key in self.on_limit} | {
                "sigma": self.sigma,
                "flagged": self.flagged,
            }
            return [
                [
                    dict(zip(columns, row, strict=True))
                    for row in zip(*(np.ravel(c).tolist() for c in columns.values()), strict=True)
                ]
            ]
        return [
            [
                {
                    "group": self.name,
                    "parameter": key,
                    "estimate": float(value),
                    "standard error": self.standard_errors.get(key),
                    "note": self._note(key),
                }
                for key, value in (self.parameters | self.covariates).items()
            ]
        ]


class CandidateRecord(TypedDict):
    """The fit of one candidate shape to one group.

    Attributes:
        model: The name of the shape.
        weight: Its Akaike weight among the group's candidates.
        excess_deviance: Its deviance, less the least of any of the group's candidates.
        standing: Whether it is consistent with the data, and so lies within the band.
    """

    group: str
    model: str
    fit: Fit
    aic: float
    weight: float
    excess_deviance: float
    standing: bool


def fit_of(
    name: str,
    model: Model,
    family: Family,
    figures: FitStatistics,
    data: Data,
    covariates: Sequence[str] = (),
    *,
    single: bool = True,
) -> Fit:
    """A group's `Fit`, from its figures and its data. Several data sets get the first axis."""
    xp = arrays()

    def shaped(values: Any) -> Any:
        if not single:
            return xp.moveaxis(values, -1, 0)
        return values[..., 0].item() if xp is np and values.ndim == 1 else values[..., 0]

    def by_name(values: Any, wanted: Sequence[str]) -> dict[str, Any]:
        pairs = zip((*model.estimated, *covariates), values, strict=True)
        return {key: shaped(row) for key, row in pairs if key in wanted}

    def if_alike(values: Any) -> Any:
        return values[..., 0][()] if values.shape[-1] == 1 else shaped(values)

    doses = data.cells.doses[:, 0, 0]
    counts = data.cells.counts[:, 0]
    means = data.means[:, 0]
    by_row = not family.has_sigma and not family.has_trials
    size = if_alike((data.cells.rows[:, 0] if by_row else counts).sum(0).round().astype(int))
    if covariates:
        doses, first = np.unique(doses, return_index=True)
        totals = np.add.reduceat(counts * means, first)
        counts = np.add.reduceat(counts, first)
        means = totals / counts
    if xp is np and not (counts % 1).any():
        counts = counts.astype(int)
    known = {key: x if traced(x) else float(x) for key, x in values_of(model).items()}
    is_noisy = figures.variance != 0
    sigma = xp.where(is_noisy, xp.sqrt(xp.where(is_noisy, figures.variance, 1.0)), 0.0)
    return Fit(
        name=name,
        parameters=known | by_name(figures.theta, model.estimated),
        standard_errors=by_name(figures.errors, (*model.estimated, *covariates)),
        on_limit=by_name(figures.on_limit, model.estimated),
        flagged=shaped(figures.flagged),
        sigma=shaped(sigma if family.has_sigma else xp.ones_like(sigma)),
        rss=shaped(figures.deviance),
        aic=shaped(figures.aic),
        n=int(size) if xp is np and not size.ndim else size,
        doses=doses,
        counts=if_alike(counts),
        means=shaped(xp.where(counts > 0, means, np.nan)),
        _template=model,
        family=family.name,
        covariates=by_name(figures.theta, covariates),
        separated=shaped(figures.separated),
        covariance=shaped(figures.covariance),
        status_code=shaped(figures.code),
        estimated=(*model.estimated, *covariates),
        from_estimates=family == ESTIMATES,
    )
