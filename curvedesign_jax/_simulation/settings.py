"""How many trials to simulate, and how to analyse each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._analysis.options.comparing import TESTS, CompareOptions
from .._analysis.options.fitting import FitOptions
from .._curves.model import Model
from .._formats.layouts.options import names_in
from .._problem.problem import Problem, names_of
from .._runtime import sizes
from .._runtime.errors import at_most
from .._runtime.values import whole

# The default numbers of simulated trials, and of bootstrap samples in each.
TRIALS = 1000
REPLICATES = 199
# More bootstrap samples than this, in all trials together, would run too long to be meant.
_MAX_BOOTSTRAP_SAMPLES = 1000 * sizes.REPLICATES

CandidateShapes = str | Model | Sequence[str | Model] | Mapping[str, str | Model]


def analysis_options(
    problem: Problem, keywords: Mapping[str, object]
) -> tuple[FitOptions, CompareOptions]:
    """Check how simulated trials are to be analysed. The study gives the models and the target."""
    fit_options = FitOptions.checked({**keywords, "models": problem})
    fit_options.check_limits_of_candidates(names_of(problem))
    return fit_options, CompareOptions.checked(keywords, fit_options)


class TrialSettings(NamedTuple):
    """The checked arguments of a simulation.

    Attributes:
        fit_options: What to fit to each trial.
        options: Which band to give each trial, and with what margin to test it.
        tests: The tests of similarity whose power is wanted; empty without a margin.
        trials: How many trials to simulate.
    """

    fit_options: FitOptions
    options: CompareOptions
    tests: list[str]
    trials: int

    @classmethod
    def checked(
        cls, problem: Problem, tests: Sequence[str], trials: object, keywords: Mapping[str, object]
    ) -> "TrialSettings":
        """Check the arguments of `simulate`."""
        fit_options, options = analysis_options(problem, keywords)
        count = whole("trials", trials, 2, sizes.REPLICATES)
        at_most("trials times replicates", count * options.replicates, _MAX_BOOTSTRAP_SAMPLES)
        # The default means every test that applies. A test that the user names must apply.
        tests = options.tests if tests is TESTS else tests
        names = [options.checked_test(test) for test in names_in(tests)]
        return cls(fit_options, options, [] if options.margin is None else names, count)
