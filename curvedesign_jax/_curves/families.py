"""The families of responses, as in generalised linear models. Each is one class.

A model gives the *predictor*: the mean, the logit or the log rate. Each link is the canonical one.
The *size* of a row is the number of observations or trials, or the exposure, behind its mean
response. Methods whose arguments are `Numbers` take NumPy arrays and traced ones alike.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.errors import CurveDesignError
from .._runtime.values import Numbers, choice, namespace, special

ByRow = Float[np.ndarray, "rows sets"]
_Floats = Float[np.ndarray, "..."]

# A sum of squares below this share of the squared responses is taken to be rounding.
_SQUARES_ROUNDING = 1e-10
# Keeps an empty cell, which has no exposure, from a division by 0.
_TINY_EXPOSURE = 1e-100
# NumPy refuses to draw a count with a far larger mean than this.
_MAX_POISSON_MEAN = 1e15


def _x_log_x(x: Numbers) -> Numbers:
    """x log x, with the value 0 and a finite derivative at 0."""
    xp = namespace(x)
    return x * xp.log(xp.where(x > 0, x, 1.0))


class Family:
    """The normal family, which is also the base class of the others.

    Attributes:
        response_name: What its expected response is called.
        min_response: The lowest expected response.
        max_response: The highest expected response.
        is_counted: Whether a response is a number of events, whose mean sets its variance.
        has_trials: Whether those events are out of a whole number of trials.
        has_sigma: Whether the variance has a scale that must be estimated.
        link_name: The name of the link function, for an equation; empty for the identity.
        min_residual_scale: The smallest standard deviation to assume for Pearson residuals: 1 for
            counted responses, and else 0.
        size_exponent: If a row's response is divided by a factor, its size is multiplied by this
            power of the factor.
        min_pearson_variance: Pearson's statistic is χ² only in rows whose number of events has at
            least this variance.
    """

    name = "normal"
    response_name = "mean response"
    min_response = -np.inf
    max_response = np.inf
    is_counted = False
    has_trials = False
    has_sigma = True
    link_name = ""
    min_residual_scale = 0.0
    size_exponent = 0
    min_pearson_variance = 0.0

    def response(self, predictor: Numbers) -> Numbers:
        """The expected response."""
        return predictor

    def predictor(self, response: Numbers) -> Numbers:
        """The link: the inverse of `response`."""
        return response

    def variance(self, response: Numbers) -> Numbers:
        """The variance of one observation, apart from any sigma or dispersion."""
        return 1.0

    def root_slope(self, predictor: Numbers) -> Numbers:
        """The square root of `slope`, with a finite derivative even where the slope underflows."""
        return 1.0

    def slope(self, predictor: Numbers) -> Numbers:
        """The derivative of the response in the predictor, which is also its `variance`."""
        return self.root_slope(predictor) ** 2

    def is_certain(self, predictor: Numbers) -> Bool[Numbers, "..."]:
        """Whether the response is at an end of its range, as a control's can be."""
        return False

    def misfit(self, predictor: Numbers, observed: Numbers) -> Numbers:
        """The deviance of one observation, without its `saturated` part."""
        return (predictor - observed) ** 2

    def saturated(self, observed: Numbers) -> Numbers:
        """The part of the deviance that depends on the data alone."""
        return 0 * observed

    def deviance(self, observed: Numbers, expected: Numbers) -> Numbers:
        """The unit deviance of an observed mean response from the expected one."""
        return (observed - expected) ** 2

    def rounding_error(self, observed: Numbers) -> Numbers:
        """The deviance of one observation below which a change may be only rounding."""
        return _SQUARES_ROUNDING * observed**2

    def independent_responses(self, size: Numbers) -> Numbers:
        """How many degrees of freedom rows of this size give. A mean of n observations gives n."""
        return size

    def are_single_responses(self, size: _Floats) -> bool:
        """Whether rows of these sizes are single responses, each of which can be an outlier.

        A summary of several observations is not one, and nor is a single trial, which is 0 or 1.
        """
        return bool(size.max() == 1)

    def smoothed(self, means: Numbers, size: Numbers) -> Numbers:
        """Observed means, moved inside the family's range so that their predictor is finite."""
        return means

    def are_possible(self, response: _Floats, total: _Floats) -> Bool[np.ndarray, "..."]:
        """Whether the family allows each response with its total."""
        return np.ones(response.shape, bool)

    def mean_responses(
        self, response: ByRow, total: Float[np.ndarray, " rows"], name_of_row: Callable[[int], str]
    ) -> ByRow:
        """Check responses, and divide them by their `total` of trials or exposure.

        NaN is a missing response. `name_of_row` gives the words for a row in an error.
        """
        return response

    def saturated_log_likelihood(self, observed: Numbers, size: Numbers) -> Numbers:
        """The log likelihood of each counted row, under a model that fits it exactly."""
        raise NotImplementedError

    def draw(
        self, random: np.random.Generator, expected: _Floats, size: _Floats, scale: _Floats
    ) -> _Floats:
        """Draw means of `size` observations, each with `scale` times the family's variance."""
        return self.at_scores(random.standard_normal(expected.shape), expected, size, scale)

    def at_scores(
        self, scores: _Floats, expected: _Floats, size: _Floats, scale: _Floats
    ) -> _Floats:
        """The quantiles of the means that `draw` gives, at some standard normal `scores`."""
        return expected + scores * np.sqrt(scale / size)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"Family({self.name})"


class Estimates(Family):
    """Normal estimates from an earlier model. The size of each is one over its known variance."""

    has_sigma = False
    size_exponent = 2

    def independent_responses(self, size: Numbers) -> Numbers:
        return 1.0 * (size > 0)

    def are_single_responses(self, size: _Floats) -> bool:
        return False

    def __repr__(self) -> str:
        return "Family(estimates)"


class Counted(Family):
    """Numbers of events, whose mean sets their variance. A row's size is its trials or exposure.

    Attributes:
        total_requirement: What a total must be, in the words of an error.
        response_requirement: What a response must be, as a format string that takes its total.
    """

    min_response = 0.0
    is_counted = True
    has_sigma = False
    min_residual_scale = 1.0
    size_exponent = 1
    total_requirement: str
    response_requirement: str

    def rounding_error(self, observed: Numbers) -> Numbers:
        return observed**2 + 1

    def independent_responses(self, size: Numbers) -> Numbers:
        return 1.0 * (size > 0)

    def are_single_responses(self, size: _Floats) -> bool:
        return True

    def smoothed(self, means: Numbers, size: Numbers) -> Numbers:
        # The usual continuity correction: half an event more, and half a trial without one.
        return (means * size + 0.5) / (size + (1.0 if self.has_trials else _TINY_EXPOSURE))

    def _are_bad_totals(self, total: _Floats) -> Bool[np.ndarray, "..."]:
        return total <= 0

    def _are_bad_counts(self, response: _Floats, total: _Floats) -> Bool[np.ndarray, "..."]:
        return (response < 0) | (response % 1 > 0) | (response > self.max_response * total)

    def are_possible(self, response: _Floats, total: _Floats) -> Bool[np.ndarray, "..."]:
        return ~(self._are_bad_totals(total) | self._are_bad_counts(response, total))

    def mean_responses(
        self, response: ByRow, total: Float[np.ndarray, " rows"], name_of_row: Callable[[int], str]
    ) -> ByRow:
        if (is_bad := self._are_bad_totals(total)).any():
            row = int(is_bad.argmax())
            raise CurveDesignError(
                f"{name_of_row(row)} has the total {total[row]:g}. Give {self.total_requirement}."
            )
        if (is_bad := self._are_bad_counts(response, total[:, None])).any():
            row = int(is_bad.any(1).argmax())
            raise CurveDesignError(
                f"{name_of_row(row)} is {response[row, is_bad[row]][0]:g}, which is not "
                f"{self.response_requirement.format(total[row])}."
            )
        return response / total[:, None]


class Binomial(Counted):
    """Events out of trials. The predictor is the logit."""

    name = "binomial"
    response_name = "probability"
    link_name = "logit"
    max_response = 1.0
    has_trials = True
    min_pearson_variance = 0.25
    total_requirement = "a whole number of trials from 1 up"
    response_requirement = (
        "a number of events from 0 to {:g}. Give 0 or 1, or the events with their column of trials "
        "as total (--total), and not a share"
    )

    def _are_bad_totals(self, total: _Floats) -> Bool[np.ndarray, "..."]:
        return (total < 1) | (total % 1 != 0)

    def are_single_responses(self, size: _Floats) -> bool:
        return bool(size.max() > 1)

    def response(self, predictor: Numbers) -> Numbers:
        return special(predictor).expit(predictor)

    def predictor(self, response: Numbers) -> Numbers:
        xp = namespace(response)
        return xp.log(response) - xp.log1p(-response)

    def variance(self, response: Numbers) -> Numbers:
        return response * (1 - response)

    def root_slope(self, predictor: Numbers) -> Numbers:
        xp = namespace(predictor)
        return xp.exp(predictor / 2 - xp.logaddexp(0, predictor))

    def slope(self, predictor: Numbers) -> Numbers:
        response = self.response(predictor)
        return response * self.response(-predictor)

    def is_certain(self, predictor: Numbers) -> Bool[Numbers, "..."]:
        return abs(predictor) == np.inf

    def misfit(self, predictor: Numbers, observed: Numbers) -> Numbers:
        return 2 * (namespace(predictor).logaddexp(0, predictor) - observed * predictor)

    def saturated(self, observed: Numbers) -> Numbers:
        return 2 * (_x_log_x(observed) + _x_log_x(1 - observed))

    def deviance(self, observed: Numbers, expected: Numbers) -> Numbers:
        xlogy = special(observed, expected).xlogy
        log_likelihood = xlogy(observed, expected) + xlogy(1 - observed, 1 - expected)
        return self.saturated(observed) - 2 * log_likelihood

    def saturated_log_likelihood(self, observed: Numbers, size: Numbers) -> Numbers:
        gammaln = special(observed, size).gammaln
        events = observed * size
        log_combinations = gammaln(size + 1) - gammaln(events + 1) - gammaln(size - events + 1)
        return log_combinations + size * self.saturated(observed) / 2

    def _effective_trials(self, size: _Floats, scale: _Floats) -> Int[np.ndarray, "..."]:
        """The number of trials whose mean has `scale` times the variance of that of `size`."""
        return np.maximum(np.round(size / scale), 1).astype(int)

    def draw(
        self, random: np.random.Generator, expected: _Floats, size: _Floats, scale: _Floats
    ) -> _Floats:
        trials = self._effective_trials(size, scale)
        return random.binomial(trials, expected) / trials

    def at_scores(
        self, scores: _Floats, expected: _Floats, size: _Floats, scale: _Floats
    ) -> _Floats:
        from scipy import stats

        trials = self._effective_trials(size, scale)
        return stats.binom.ppf(special().ndtr(scores), trials, expected) / trials


class Poisson(Counted):
    """Counts in an exposure. The predictor is the logarithm of the rate."""

    name = "poisson"
    response_name = "rate"
    link_name = "log"
    min_pearson_variance = 1.0
    total_requirement = "an exposure above 0"
    response_requirement = "a count: a whole number from 0 up"

    def response(self, predictor: Numbers) -> Numbers:
        return namespace(predictor).exp(predictor)

    def predictor(self, response: Numbers) -> Numbers:
        return namespace(response).log(response)

    def variance(self, response: Numbers) -> Numbers:
        return response

    def root_slope(self, predictor: Numbers) -> Numbers:
        return self.response(predictor / 2)

    def is_certain(self, predictor: Numbers) -> Bool[Numbers, "..."]:
        return predictor == -np.inf

    def misfit(self, predictor: Numbers, observed: Numbers) -> Numbers:
        return 2 * (self.response(predictor) - observed * predictor)

    def saturated(self, observed: Numbers) -> Numbers:
        return 2 * (_x_log_x(observed) - observed)

    def deviance(self, observed: Numbers, expected: Numbers) -> Numbers:
        log_likelihood = special(observed, expected).xlogy(observed, expected) - expected
        return self.saturated(observed) - 2 * log_likelihood

    def saturated_log_likelihood(self, observed: Numbers, size: Numbers) -> Numbers:
        events = observed * size
        return self.saturated(events) / 2 - special(events).gammaln(events + 1)

    def draw(
        self, random: np.random.Generator, expected: _Floats, size: _Floats, scale: _Floats
    ) -> _Floats:
        exposure = size / scale
        return random.poisson(np.minimum(exposure * expected, _MAX_POISSON_MEAN)) / exposure

    def at_scores(
        self, scores: _Floats, expected: _Floats, size: _Floats, scale: _Floats
    ) -> _Floats:
        from scipy import stats

        exposure = size / scale
        return stats.poisson.ppf(special().ndtr(scores), exposure * expected) / exposure


NORMAL = Family()
ESTIMATES = Estimates()
FAMILIES = {family.name: family for family in (NORMAL, Binomial(), Poisson())}


def family_named(name: object) -> Family:
    """The family of this name, in any case."""
    return FAMILIES[choice("family", name, tuple(FAMILIES))]
