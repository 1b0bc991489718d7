"""Common random numbers: simulated data that change little when the design changes little.

Each group has a fixed row of standard normal errors for each trial. A design cuts that row into
consecutive runs, one for each dose and in proportion to its subjects. A dose's mean response has
the standardised sum of its run as its error. Designs that are alike then see nearly the same data,
and the difference of their widths is known far better than either width.
"""

import numpy as np
from jaxtyping import Float

from .._estimation.arm import Arm
from .._estimation.drawing import BySet
from .._runtime.errors import CurveDesignError

# The length of a group's row of errors, whatever its number of subjects.
_ERRORS_PER_GROUP = 400
# Each dose takes one error first, and half of the row must be left to share out by the subjects.
_MAX_DOSES = _ERRORS_PER_GROUP // 2


class CommonDraws:
    """A `RandomSource` that draws its numbers once, and uses them again for every design."""

    def __init__(self, random: np.random.Generator, group_count: int, trial_count: int) -> None:
        # With running sums from 0, the sum of any run of errors is one subtraction.
        self._running_sums = []
        self._chi_square_probabilities = []
        for _ in range(group_count):
            errors = random.standard_normal((_ERRORS_PER_GROUP, trial_count), np.float32)
            self._running_sums.append(np.pad(errors.cumsum(0), ((1, 0), (0, 0))))
            self._chi_square_probabilities.append(random.uniform(size=trial_count))

    def means(self, group: int, arm: Arm, expected: BySet, scale: BySet) -> BySet:
        dose_count = arm.doses.size
        if dose_count > _MAX_DOSES:
            raise CurveDesignError(
                f"A design with more than {_MAX_DOSES} doses in one group cannot be compared by "
                "simulation. Use fewer doses."
            )
        cumulative_shares = arm.counts.cumsum() / arm.counts.sum()
        shared_out = (cumulative_shares * (_ERRORS_PER_GROUP - dose_count)).round()
        run_edges = np.append(0, shared_out).astype(int) + np.arange(dose_count + 1)
        run_sums = np.diff(self._running_sums[group][run_edges].astype(float), axis=0)
        normal_scores = run_sums.T / np.sqrt(np.diff(run_edges))
        return arm.family.at_scores(normal_scores, expected, arm.counts, scale)

    def chi_squares(
        self, group: int, degrees_of_freedom: Float[np.ndarray, " cells"], sets: int
    ) -> BySet:
        from scipy.special import gammaincinv

        if not (total_df := degrees_of_freedom.sum()):
            return np.zeros((sets, degrees_of_freedom.size))
        # Only their sum enters the estimate of sigma, so each cell gets its share of one χ².
        total = 2 * gammaincinv(total_df / 2, self._chi_square_probabilities[group])
        return np.outer(total, degrees_of_freedom / total_df)
