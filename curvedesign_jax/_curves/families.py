"""The families of responses. Each is one class.

A model gives the *predictor*: the mean, the logit or the log rate. Every method takes NumPy arrays
and traced ones alike, except those that draw random numbers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import CurveDesignError
from .._runtime.values import choice, namespace, special

ByRow = Float[np.ndarray, "rows sets"]


def _x_log_x(x: Any) -> Any:
    """With the value 0, and a finite derivative, at 0."""
    xp = namespace(x)
    return x * xp.log(xp.where(x > 0, x, 1.0))


class Family:
    """The normal family, and what the others change.

    Attributes:
        response_name: What its expected response is called.
        least: The lowest expected response.
        most: The highest.
        is_counted: Whether a response is a number of events, whose mean sets its variance.
        has_trials: Whether those events are out of a whole number of trials.
        has_sigma: Whether the variance has a scale that must be estimated.
        link_name: What the predictor is of the response, in an equation; empty for the identity.
        least_scale: The least standard deviation that a residual in the family's own units has.
        size_exponent: A row's size changes by this power of a factor that divides its response.
        least_pearson_variance: Pearson's statistic is χ² only in rows whose number of events has at
            least this variance.
    """

    name = "normal"
    response_name = "mean response"
    least = -np.inf
    most = np.inf
    is_counted = False
    has_trials = False
    has_sigma = True
    link_name = ""
    least_scale = 0.0
    size_exponent = 0
    least_pearson_variance = 0.0

    def response(self, predictor: Any) -> Any:
        """The expected response."""
        return predictor

    def predictor(self, response: Any) -> Any:
        """The link: the inverse of `response`."""
        return response

    def variance(self, response: Any) -> Any:
        """The variance of one observation, apart from any sigma or dispersion."""
        return 1.0

    def root_slope(self, predictor: Any) -> Any:
        """The root of `slope`, in a form whose derivative stays finite where that underflows."""
        return 1.0

    def slope(self, predictor: Any) -> Any:
        """The derivative of the response in the predictor, which is also its `variance`."""
        return self.root_slope(predictor) ** 2

    def is_certain(self, predictor: Any) -> Any:
        """Whether the response is at an end of its range, as a control's can be."""
        return False

    def misfit(self, predictor: Any, observed: Any) -> Any:
        """The deviance of one observation, less `saturated`."""
        return (predictor - observed) ** 2

    def saturated(self, observed: Any) -> Any:
        """The part of the deviance that depends on the data alone."""
        return 0 * observed

    def deviance(self, observed: Any, expected: Any) -> Any:
        """The deviance of one observation with this mean response."""
        return (observed - expected) ** 2

    def rounding_error(self, observed: Any) -> Any:
        """The deviance of one observation below which a change may be only rounding."""
        return 1e-10 * observed**2

    def independent_responses(self, size: Any) -> Any:
        """How many degrees of freedom rows of this size give. A mean of n observations gives n."""
        return size

    def are_single_responses(self, size: Float[np.ndarray, "..."]) -> bool:
        """Whether each row is one response with a spread: no summary, and no mere 0 or 1."""
        return bool(size.max() == 1)

    def smoothed(self, means: Any, size: Any) -> Any:
        """Observed means, moved inside the family's range so that their predictor is finite."""
        return means

    def are_possible(self, response: np.ndarray, total: np.ndarray) -> Bool[np.ndarray, "..."]:
        """Whether the family allows each response with its total."""
        return np.ones(response.shape, bool)

    def mean_responses(
        self, response: ByRow, total: Float[np.ndarray, " rows"], name_of_row: Callable[[int], str]
    ) -> ByRow:
        """Check responses, and divide them by their trials or exposure. NaN is a missing one."""
        return response

    def log_chance(self, observed: Any, size: Any) -> Any:
        """The log likelihood of counted rows, under a model that fits each exactly."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, expected: Any, size: Any, scale: Any) -> Any:
        """Means of `size` observations, each with `scale` times its `variance`."""
        return self.at_scores(random.standard_normal(expected.shape), expected, size, scale)

    def at_scores(self, scores: Any, expected: Any, size: Any, scale: Any) -> Any:
        """Such means, at the quantiles of some standard normal scores."""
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

    def independent_responses(self, size: Any) -> Any:
        return 1.0 * (size > 0)

    def are_single_responses(self, size: Float[np.ndarray, "..."]) -> bool:
        return False

    def __repr__(self) -> str:
        return "Family(estimates)"


class Counted(Family):
    """Numbers of events, whose mean sets their variance. A row's size is its total.

    Attributes:
        wanted_total: What a total must be, for an error.
        wanted_response: What a response must be, with a place for its total.
    """

    least = 0.0
    is_counted = True
    has_sigma = False
    least_scale = 1.0
    size_exponent = 1
    wanted_total: str
    wanted_response: str

    def rounding_error(self, observed: Any) -> Any:
        return observed**2 + 1

    def independent_responses(self, size: Any) -> Any:
        return 1.0 * (size > 0)

    def are_single_responses(self, size: Float[np.ndarray, "..."]) -> bool:
        return True

    def smoothed(self, means: Any, size: Any) -> Any:
        # Half an event more, and for trials also half a trial without one.
        return (means * size + 0.5) / (size + (1.0 if self.has_trials else 1e-100))

    def _are_bad_totals(self, total: np.ndarray) -> Bool[np.ndarray, "..."]:
        return total <= 0

    def _are_bad_counts(self, response: np.ndarray, total: np.ndarray) -> Bool[np.ndarray, "..."]:
        return (response < 0) | (response % 1 > 0) | (response > self.most * total)

    def are_possible(self, response: np.ndarray, total: np.ndarray) -> Bool[np.ndarray, "..."]:
        return ~(self._are_bad_totals(total) | self._are_bad_counts(response, total))

    def mean_responses(
        self, response: ByRow, total: Float[np.ndarray, " rows"], name_of_row: Callable[[int], str]
    ) -> ByRow:
        if (is_bad := self._are_bad_totals(total)).any():
            row = int(is_bad.argmax())
            raise CurveDesignError(
                f"{name_of_row(row)} has the total {total[row]:g}. Give {self.wanted_total}."
            )
        if (is_bad := self._are_bad_counts(response, total[:, None])).any():
            row = int(is_bad.any(1).argmax())
            raise CurveDesignError(
                f"{name_of_row(row)} is {response[row, is_bad[row]][0]:g}, which is not "
                f"{self.wanted_response.format(total[row])}."
            )
        return response / total[:, None]


class Binomial(Counted):
    """Events out of trials. The predictor is the logit."""

    name = "binomial"
    response_name = "probability"
    link_name = "logit"
    most = 1.0
    has_trials = True
    least_pearson_variance = 0.25
    wanted_total = "a whole number of trials from 1 up"
    wanted_response = (
        "a number of events from 0 to {:g}. Give 0 or 1, or the events with their column of trials "
        "as total (--total), and not a share"
    )

    def _are_bad_totals(self, total: np.ndarray) -> Bool[np.ndarray, "..."]:
        return (total < 1) | (total % 1 != 0)

    def are_single_responses(self, size: Float[np.ndarray, "..."]) -> bool:
        return bool(size.max() > 1)

    def response(self, predictor: Any) -> Any:
        return special(predictor).expit(predictor)

    def predictor(self, response: Any) -> Any:
        xp = namespace(response)
        return xp.log(response) - xp.log1p(-response)

    def variance(self, response: Any) -> Any:
        return response * (1 - response)

    def root_slope(self, predictor: Any) -> Any:
        xp = namespace(predictor)
        return xp.exp(predictor / 2 - xp.logaddexp(0, predictor))

    def slope(self, predictor: Any) -> Any:
        response = self.response(predictor)
        return response * self.response(-predictor)

    def is_certain(self, predictor: Any) -> Any:
        return abs(predictor) == np.inf

    def misfit(self, predictor: Any, observed: Any) -> Any:
        return 2 * (namespace(predictor).logaddexp(0, predictor) - observed * predictor)

    def saturated(self, observed: Any) -> Any:
        return 2 * (_x_log_x(observed) + _x_log_x(1 - observed))

    def deviance(self, observed: Any, expected: Any) -> Any:
        xlogy = special(observed, expected).xlogy
        chance = xlogy(observed, expected) + xlogy(1 - observed, 1 - expected)
        return self.saturated(observed) - 2 * chance

    def log_chance(self, observed: Any, size: Any) -> Any:
        gammaln = special(observed, size).gammaln
        events = observed * size
        ways = gammaln(size + 1) - gammaln(events + 1) - gammaln(size - events + 1)
        return ways + size * self.saturated(observed) / 2

    def _trials(self, size: Any, scale: Any) -> Any:
        """Fewer trials give a mean with more spread."""
        return np.maximum(np.round(size / scale), 1).astype(int)

    def draw(self, random: np.random.Generator, expected: Any, size: Any, scale: Any) -> Any:
        trials = self._trials(size, scale)
        return random.binomial(trials, expected) / trials

    def at_scores(self, scores: Any, expected: Any, size: Any, scale: Any) -> Any:
        from scipy import stats

        trials = self._trials(size, scale)
        return stats.binom.ppf(special().ndtr(scores), trials, expected) / trials


class Poisson(Counted):
    """Counts in an exposure. The predictor is the logarithm of the rate."""

    name = "poisson"
    response_name = "rate"
    link_name = "log"
    least_pearson_variance = 1.0
    wanted_total = "an exposure above 0"
    wanted_response = "a count: a whole number from 0 up"

    def response(self, predictor: Any) -> Any:
        return namespace(predictor).exp(predictor)

    def predictor(self, response: Any) -> Any:
        return namespace(response).log(response)

    def variance(self, response: Any) -> Any:
        return response

    def root_slope(self, predictor: Any) -> Any:
        return self.response(predictor / 2)

    def is_certain(self, predictor: Any) -> Any:
        return predictor == -np.inf

    def misfit(self, predictor: Any, observed: Any) -> Any:
        return 2 * (self.response(predictor) - observed * predictor)

    def saturated(self, observed: Any) -> Any:
        return 2 * (_x_log_x(observed) - observed)

    def deviance(self, observed: Any, expected: Any) -> Any:
        chance = special(observed, expected).xlogy(observed, expected) - expected
        return self.saturated(observed) - 2 * chance

    def log_chance(self, observed: Any, size: Any) -> Any:
        events = observed * size
        return self.saturated(events) / 2 - special(events).gammaln(events + 1)

    def draw(self, random: np.random.Generator, expected: Any, size: Any, scale: Any) -> Any:
        exposure = size / scale
        return random.poisson(np.minimum(exposure * expected, 1e15)) / exposure

    def at_scores(self, scores: Any, expected: Any, size: Any, scale: Any) -> Any:
        from scipy import stats

        exposure = size / scale
        return stats.poisson.ppf(special().ndtr(scores), exposure * expected) / exposure


NORMAL = Family()
ESTIMATES = Estimates()
FAMILIES = {each.name: each for each in (NORMAL, Binomial(), Poisson())}


def family_named(name: Any) -> Family:
    """The family of this name, in any case."""
    return FAMILIES[choice("family", name, tuple(FAMILIES))]
