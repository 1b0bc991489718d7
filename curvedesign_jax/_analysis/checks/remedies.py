"""Which options an analysis would accept, so that its findings recommend no other."""

import dataclasses

import numpy as np

from ..._estimation.jackknife import with_units
from ..._runtime.errors import CurveDesignError
from ..fitting.evidence import Evidence


@dataclasses.dataclass(frozen=True)
class Remedies:
    """The options that could be added to an analysis.

    Attributes:
        needs_one_shape: Whether its test, its target or a margin for slopes takes a shape as known.
    """

    evidence: Evidence
    needs_one_shape: bool

    @property
    def allows_candidates(self) -> bool:
        """Whether candidates could take the place of the models."""
        evidence = self.evidence
        return not (self.needs_one_shape or evidence.units or evidence.modelling.shared)

    @property
    def allows_variance(self) -> bool:
        """Whether the variance could be a power of the mean, which must then keep its sign."""
        return all(
            not arm.family.is_counted and (arm.data.means.min() > 0 or arm.data.means.max() < 0)
            for arm in self.evidence.regression.arms
        )

    @property
    def allows_estimates(self) -> bool:
        """Whether the rows could be taken as estimates with known errors."""
        evidence = self.evidence
        has_variance = any(arm.noise.variance is not None for arm in evidence.regression.arms)
        return not (has_variance or evidence.seen.covariates or evidence.modelling.drops_outliers)

    @property
    def allows_units(self) -> bool:
        """Whether the other options go with an experimental unit."""
        return not (self.evidence.modelling.candidates or self.evidence.seen.are_estimates)

    @property
    def allows_tubes(self) -> bool:
        """Whether each dose of each group could be an experimental unit."""
        regression = self.evidence.regression
        return self.allows_units and all(
            np.unique(arm.doses).size >= arm.size - freedom + 1
            for arm, freedom in zip(regression.arms, regression.freedom[:, 0], strict=True)
        )

    def allows_unit(self, labels: np.ndarray) -> bool:
        """Whether the column with these labels could be the experimental unit."""
        evidence = self.evidence
        if not self.allows_units:
            return False
        try:
            with_units(evidence.regression, evidence.estimate, evidence.by_unit(labels))
        except CurveDesignError:
            return False
        return True

    def allows_covariate(self, labels: np.ndarray) -> bool:
        """Whether that column could be a categorical covariate, with freedom left for the noise."""
        evidence = self.evidence
        if evidence.seen.covariates:
            # It might vary only as they do.
            return False
        return all(
            1 < np.unique(labels[rows].astype(str)).size <= freedom / 2
            for rows, freedom in zip(evidence.rows, evidence.regression.freedom[:, 0], strict=True)
        )
