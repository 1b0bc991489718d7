"""`Fit`: a fitted curve, as its user sees it."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, TypedDict

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._curves.families import ESTIMATES, FAMILIES, NORMAL, Family
from ..._curves.model import Model, own_mean, values_of, with_values
from ..._curves.noise import Variance
from ..._curves.shape import shape_of
from ..._estimation.data import Data
from ..._estimation.one_curve import CONVERGED, STATUSES, FitStatistics
from ..._formats.output.display import Tabular, finite_or_none
from ..._problem.group import Group
from ..._runtime.blocks import arrays
from ..._runtime.errors import CurveDesignError
from ..._runtime.precision import traced
from ..._runtime.values import Numbers, namespace, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """A fitted curve: its estimates, their standard errors, and how well it fits.

    `fit` returns one, and an `Analysis` holds one for each group. It is a pytree, so a function
    under `jax.jit` or `jax.vmap` may return it. A plain fit of one data set holds Python numbers.
    For several data sets, each of those is an array whose first axis runs over the sets.

    Attributes:
        name: The name of the group.
        parameters: The value of each parameter by name, whether it is estimated or known.
        standard_errors: The asymptotic standard error of each estimate, those of the covariates
            included. It is infinite where the data do not determine the parameter.
        on_limit: Whether each estimate is on one of its limits, where its standard error means
            little.
        flagged: Whether the standard errors are in doubt. They are if an estimate is on a limit or
            not determined, the search did not converge, a nonlinear curve fits no better than a
            constant, or binary or count data show separation.
        sigma: The residual standard deviation, from the unbiased estimate of the variance. It is 1
            for binary and count data, and for estimates with known errors.
        rss: The residual sum of squares. For binary and count data it is the deviance, and for
            estimates with known errors the generalised sum of squares.
        aic: Akaike's information criterion, which counts sigma as a parameter, as R does.
        n: The number of observations. For binary data it is the number of trials.
        doses: The distinct doses in rising order. If the doses are traced, it has every row's.
        counts: The number of observations at each dose, with a row for each data set if some
            responses are missing. For estimates with known errors, it is one over their variance.
        means: The mean response at each dose. It is NaN where all responses are missing.
        family: The name of the response's distribution, such as `"normal"`.
        covariates: The coefficient of each covariate, by name.
        separated: Whether binary or count data show separation, so that the likelihood has no
            maximum. That happens, for example, if no subject responds, or all do.
        covariance: The covariance matrix of the estimates, in the order of `estimated`.
        status_code: The `status` as a number, which can be traced.
        estimated: The names of the estimated parameters, followed by those of the covariates.
        variance: The variance function, in the form that a `Group` takes: an observation's variance
            is `sigma**2` times its value. It is None for a constant variance.
        dispersion: The estimated dispersion of binary or count data. It is None if none was
            estimated.
        from_estimates: Whether the data were estimates with known errors, and not observations.

    Examples:
        >>> fit = cd.fit("emax", [0, 1, 3, 10, 30, 100], [1, 24, 51, 76, 92, 96])
        >>> {name: round(value, 2) for name, value in fit.parameters.items()}
        {'e0': 0.57, 'emax': 99.24, 'ed50': 3.03}
        >>> fit.status, fit.flagged
        ('converged', False)
        >>> round(float(fit.model(5.0)), 2)
        62.35
    """

    name: str = dataclasses.field(metadata={"static": True})
    parameters: dict[str, Float[Numbers, "*sets"]]
    standard_errors: dict[str, Float[Numbers, "*sets"]]
    on_limit: dict[str, Bool[Numbers, "*sets"]]
    flagged: Bool[Numbers, "*sets"]
    sigma: Float[Numbers, "*sets"]
    rss: Float[Numbers, "*sets"]
    aic: Float[Numbers, "*sets"]
    n: Int[Numbers, "*#sets"]
    doses: Float[Numbers, " doses"]
    counts: Shaped[Numbers, "*#sets doses"]
    means: Float[Numbers, "*sets doses"]
    # The model as it was given. Its estimated parameters still have their starting values.
    _template: Model
    family: str = static(default=NORMAL.name)
    covariates: dict[str, Float[Numbers, "*sets"]] = dataclasses.field(default_factory=dict)
    separated: Bool[Numbers, "*sets"] = False
    covariance: Float[Numbers, "*sets estimated estimated"] = None
    status_code: Int[Numbers, "*sets"] = CONVERGED
    estimated: tuple[str, ...] = static(default=())
    variance: str | Variance = static(default=None)
    dispersion: float | None = None
    from_estimates: bool = static(default=False)

    @property
    def converged(self) -> Bool[Numbers, "*sets"]:
        """Whether the search converged, and the data determine every estimate. It can be traced."""
        return self.status_code == CONVERGED

    @property
    def status(self) -> str | Shaped[np.ndarray, " sets"]:
        """How the fit ended, in a word. While tracing, use `converged` or `status_code`.

        It is `"converged"`, `"unconverged"`, `"singular"` if the data do not determine a parameter,
        or `"invalid"` for data that cannot be fitted.
        """
        if traced(self.status_code):
            raise CurveDesignError(
                "status is text, and cannot be traced. Use converged or status_code."
            )
        statuses = np.array(STATUSES)[np.asarray(self.status_code)]
        return statuses if np.ndim(statuses) else str(statuses)

    @property
    def _is_counted(self) -> bool:
        return FAMILIES[self.family].is_counted

    @property
    def _has_several_sets(self) -> bool:
        return np.ndim(self.sigma) > 0

    @property
    def deviance(self) -> Float[Numbers, "*sets"]:
        """The residual deviance, which is another name for `rss`."""
        return self.rss

    @property
    def model(self) -> Model:
        """The model with the estimates as its parameters, which can be called with doses."""
        if self._has_several_sets:
            raise CurveDesignError(
                "This Fit holds several data sets. Fit one of them to get its model."
            )
        values = {
            name: namespace(value).asarray(value, float)[()]
            for name, value in self.parameters.items()
        }
        return with_values(self._template, values)

    def to_group(self) -> Group:
        """Make a `Group` with the estimates as its guesses, for planning the next experiment."""
        if self.from_estimates:
            raise CurveDesignError(
                "Estimates with known errors do not give the sigma of one subject, which a plan "
                "needs. Write the group yourself, as Group(fit.model, sigma)."
            )
        return Group(
            self.model,
            self.sigma,
            self.name,
            family=self.family,
            variance=self.variance,
            dispersion=self.dispersion,
        )

    def to_dict(self) -> dict[str, Any]:
        """The fit in plain JSON types. Numbers that are not finite become None."""
        mean = own_mean(self._template)
        keys = ["parameters", "standard_errors", "on_limit", "flagged", "sigma", "rss", "aic", "n"]
        if self._is_counted:
            keys += ["family", "deviance", "separated"]
        keys += [
            key for key in ("covariates", "dispersion", "from_estimates") if getattr(self, key)
        ]
        if isinstance(self.variance, str):
            keys.append("variance")
        return finite_or_none(
            {"name": self.name}
            | (mean.study if mean else {})
            | {key: getattr(self, key) for key in keys}
        )

    def __str__(self) -> str:
        return f"Fit({self.name}, traced)" if traced(self) else super().__str__()

    def _lead(self) -> list[str]:
        if self._has_several_sets:
            return [f"{np.size(self.sigma)} fits, of which {np.sum(self.flagged)} are flagged."]
        mean = own_mean(self._template)
        model = next(iter(mean.study.values())) if mean else "a Python function"
        rows = "estimates" if self.from_estimates else "observations"
        lines = [
            f"Group {self.name}: {model}, fitted to {self.n} {rows}, with {self._noise_in_words()} "
            f"and an AIC of {self.aic:.1f}."
        ]
        if self.flagged:
            lines.append(
                f"Take care with group {self.name}: {self._reason_for_flag()}, so its standard "
                "errors and band may mislead."
            )
        return lines

    def _noise_in_words(self) -> str:
        """How much the data scatter about the curve, as a noun phrase."""
        if self.from_estimates:
            return f"a generalised sum of squares of {self.rss:.4g}"
        if self._is_counted:
            return f"a deviance of {self.rss:.5g}"
        if self.variance is None:
            return f"a residual standard deviation of {self.sigma:.4g}"
        if self.variance == "cv":
            return f"a coefficient of variation of {100 * self.sigma:.3g}%"
        function = "the given function"
        if isinstance(self.variance, str):
            # An estimated power is stored with all its digits.
            function = re.sub(r"\d+\.\d+", lambda power: f"{float(power[0]):.3g}", self.variance)
        return f"a variance in proportion to {function} (sigma {self.sigma:.4g})"

    def _reason_for_flag(self) -> str:
        if self.separated:
            return "its data show separation (at some doses the fitted response is exactly 0 or 1)"
        if on_limit := [name for name, is_on_limit in self.on_limit.items() if is_on_limit]:
            return f"{', '.join(on_limit)} ended on a limit"
        if shape_of(self._template) is None:
            return "its starting values are too far off, or the data hardly determine this curve"
        return "the data hardly determine this curve"

    def _note_on(self, parameter: str) -> str:
        """The entry of a parameter or a covariate in the table's column of notes."""
        if parameter in self.covariates:
            return "covariate"
        if parameter not in self.on_limit:
            return "known"
        return "on a limit" if self.on_limit[parameter] else ""

    def _rows_by_data_set(self) -> list[dict[str, object]]:
        columns = {name: self.parameters[name] for name in self.on_limit}
        columns |= {"sigma": self.sigma, "flagged": self.flagged}
        rows = zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def _rows_by_parameter(self) -> list[dict[str, object]]:
        return [
            {
                "group": self.name,
                "parameter": name,
                "estimate": float(value),
                "standard error": self.standard_errors.get(name),
                "note": self._note_on(name),
            }
            for name, value in (self.parameters | self.covariates).items()
        ]

    def _tables(self) -> list[list[dict[str, object]]]:
        return [self._rows_by_data_set() if self._has_several_sets else self._rows_by_parameter()]


class CandidateRecord(TypedDict):
    """The fit of one candidate shape to one group.

    Attributes:
        model: The name of the shape.
        weight: The shape's Akaike weight among the group's candidates.
        excess_deviance: The fit's deviance, less the smallest among the group's candidates.
        standing: Whether the shape is consistent with the data, so that the band allows for it.
    """

    group: str
    model: str
    fit: Fit
    aic: float
    weight: float
    excess_deviance: float
    standing: bool


def build_fit(
    name: str,
    model: Model,
    family: Family,
    statistics: FitStatistics,
    data: Data,
    covariates: Sequence[str] = (),
    *,
    is_single: bool = True,
) -> Fit:
    """Turn the fitter's arrays, which have the data sets on their last axis, into a `Fit`.

    Args:
        name: The name of the group.
        model: The model that was fitted.
        family: The distribution of the responses.
        statistics: The estimates, and what is reported of them.
        data: The data of this group alone.
        covariates: The names of the covariates, whose coefficients follow the model's parameters.
        is_single: Whether the user gave one data set, whose axis is then dropped.
    """
    xp = arrays()
    estimated = (*model.estimated, *covariates)

    def sets_first(values: Shaped[Numbers, "*axes sets"]) -> Numbers:
        if not is_single:
            return xp.moveaxis(values, -1, 0)
        return values[..., 0].item() if xp is np and values.ndim == 1 else values[..., 0]

    def by_name(
        values: Shaped[Numbers, "estimated sets"], wanted: Sequence[str]
    ) -> dict[str, Numbers]:
        pairs = zip(estimated, values, strict=True)
        return {key: sets_first(row) for key, row in pairs if key in wanted}

    def once_if_common(values: Shaped[Numbers, "*axes sets"]) -> Numbers:
        """An array that serves all data sets has one entry on that axis, and loses the axis."""
        return values[..., 0][()] if values.shape[-1] == 1 else sets_first(values)

    doses = data.cells.doses[:, 0, 0]
    counts = data.cells.counts[:, 0]
    means = data.means[:, 0]
    # For counts and estimates, `counts` holds exposures or precisions, and so the rows are counted.
    counts_rows = not family.has_sigma and not family.has_trials
    observations = data.cells.rows[:, 0] if counts_rows else counts
    n = once_if_common(observations.sum(0).round().astype(int))
    if covariates:
        # A dose has a cell for each value of the covariates. The user sees them pooled.
        doses, first_cell = np.unique(doses, return_index=True)
        totals = np.add.reduceat(counts * means, first_cell)
        counts = np.add.reduceat(counts, first_cell)
        means = totals / counts
    if xp is np and not (counts % 1).any():
        counts = counts.astype(int)
    given_values = {
        key: value if traced(value) else float(value) for key, value in values_of(model).items()
    }
    # The inner `where` keeps the derivative of the root finite for data without any noise.
    is_noisy = statistics.variance != 0
    sigma = xp.where(is_noisy, xp.sqrt(xp.where(is_noisy, statistics.variance, 1.0)), 0.0)
    return Fit(
        name=name,
        parameters=given_values | by_name(statistics.theta, model.estimated),
        standard_errors=by_name(statistics.errors, estimated),
        on_limit=by_name(statistics.on_limit, model.estimated),
        flagged=sets_first(statistics.flagged),
        sigma=sets_first(sigma if family.has_sigma else xp.ones_like(sigma)),
        rss=sets_first(statistics.deviance),
        aic=sets_first(statistics.aic),
        n=int(n) if xp is np and not n.ndim else n,
        doses=doses,
        counts=once_if_common(counts),
        means=sets_first(xp.where(counts > 0, means, np.nan)),
        _template=model,
        family=family.name,
        covariates=by_name(statistics.theta, covariates),
        separated=sets_first(statistics.separated),
        covariance=sets_first(statistics.covariance),
        status_code=sets_first(statistics.code),
        estimated=estimated,
        from_estimates=family == ESTIMATES,
    )
