"""Which options an analysis would accept, so that its findings recommend no other."""

import dataclasses

import numpy as np

from ..._estimation.jackknife import with_units
from ..._runtime.errors import CurveDesignError
from ..fitting.fitted_groups import FittedGroups


@dataclasses.dataclass(frozen=True)
class AllowedOptions:
    """The options that could be added to an analysis.

    Attributes:
        needs_one_shape: Whether its test, its target or a margin for slopes takes a shape as known.
    """

    fitted: FittedGroups
    needs_one_shape: bool

    @property
    def allows_candidates(self) -> bool:
        """Whether candidates could take the place of the models."""
        fitted = self.fitted
        return not (self.needs_one_shape or fitted.units or fitted.options.shared)

    @property
    def allows_variance(self) -> bool:
        """Whether the variance could be a power of the mean, which must then keep its sign."""
        return all(
            not arm.family.is_counted and (arm.data.means.min() > 0 or arm.data.means.max() < 0)
            for arm in self.fitted.regression.arms
        )

    @property
    def allows_estimates(self) -> bool:
        """Whether the rows could be taken as estimates with known errors."""
        fitted = self.fitted
        has_variance = any(arm.noise.variance is not None for arm in fitted.regression.arms)
        return not (has_variance or fitted.observations.covariates or fitted.options.drops_outliers)

    @property
    def allows_units(self) -> bool:
        """Whether the other options go with an experimental unit."""
        return not (self.fitted.options.candidates or self.fitted.observations.are_estimates)

    @property
    def allows_tubes(self) -> bool:
        """Whether each dose of each group could be an experimental unit."""
        regression = self.fitted.regression
        return self.allows_units and all(
            np.unique(arm.doses).size >= arm.size - degrees_of_freedom + 1
            for arm, degrees_of_freedom in zip(
                regression.arms, regression.degrees_of_freedom[:, 0], strict=True
            )
        )

    def allows_unit(self, labels: np.ndarray) -> bool:
        """Whether the column with these labels could be the experimental unit."""
        fitted = self.fitted
        if not self.allows_units:
            return False
        try:
            with_units(fitted.regression, fitted.estimate, fitted.by_unit(labels))
        except CurveDesignError:
            return False
        return True

    def allows_covariate(self, labels: np.ndarray) -> bool:
        """Whether that column could be a categorical covariate, with freedom left for the noise."""
        fitted = self.fitted
        if fitted.observations.covariates:
            # It might vary only as they do.
            return False
        return all(
            1 < np.unique(labels[rows].astype(str)).size <= degrees_of_freedom / 2
            for rows, degrees_of_freedom in zip(
                fitted.rows, fitted.regression.degrees_of_freedom[:, 0], strict=True
            )
        )
