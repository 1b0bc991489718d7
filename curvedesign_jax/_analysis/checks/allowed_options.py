"""Which options an analysis would accept, so that no finding recommends one that it refuses."""

import dataclasses

import numpy as np
from jaxtyping import Shaped

from ..._estimation.jackknife import with_units
from ..._runtime.errors import CurveDesignError
from ..fitting.fitted_groups import FittedGroups


@dataclasses.dataclass(frozen=True)
class AllowedOptions:
    """The options that could be added to an analysis without an error.

    Attributes:
        fitted: The groups, as they were fitted with the present options.
        needs_one_shape: Whether the test, the target or a margin for slopes takes a shape as known.
    """

    fitted: FittedGroups
    needs_one_shape: bool

    @property
    def allows_candidates(self) -> bool:
        """Whether candidates could take the place of the models."""
        fitted = self.fitted
        return not (self.needs_one_shape or fitted.units or fitted.options.shared)

    @property
    def allows_power_variance(self) -> bool:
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
    def allows_experimental_unit(self) -> bool:
        """Whether the other options go with an experimental unit."""
        return not (self.fitted.options.candidates or self.fitted.observations.are_estimates)

    @property
    def allows_doses_as_units(self) -> bool:
        """Whether each dose of each group could be an experimental unit, as a tube of it is.

        That needs more doses than parameters.
        """
        regression = self.fitted.regression
        return self.allows_experimental_unit and all(
            np.unique(arm.doses).size >= arm.size - degrees_of_freedom + 1
            for arm, degrees_of_freedom in zip(
                regression.arms, regression.degrees_of_freedom[:, 0], strict=True
            )
        )

    def allows_as_unit(self, labels: Shaped[np.ndarray, " rows"]) -> bool:
        """Whether the column with these labels could be the experimental unit."""
        fitted = self.fitted
        if not self.allows_experimental_unit:
            return False
        try:
            with_units(fitted.regression, fitted.estimate, fitted.linear_model_by(labels))
        except CurveDesignError:
            return False
        return True

    def allows_as_covariate(self, labels: Shaped[np.ndarray, " rows"]) -> bool:
        """Whether the column with these labels could be a categorical covariate.

        It must vary within each group, and leave half of the group's degrees of freedom.
        """
        fitted = self.fitted
        if fitted.observations.covariates:
            # The column might be confounded with the covariates that are there already.
            return False
        return all(
            1 < np.unique(labels[rows].astype(str)).size <= degrees_of_freedom / 2
            for rows, degrees_of_freedom in zip(
                fitted.rows, fitted.regression.degrees_of_freedom[:, 0], strict=True
            )
        )
