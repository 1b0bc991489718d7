"""What every method of finding a simultaneous band has in common."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._estimation.data import Data
from ..._estimation.estimate import Estimate
from ..._estimation.predictions import separated_groups, whitened_gradients
from ..._estimation.regression import Regression
from ..contrasts import ByContrast, Comparison, contrasts_with_errors
from ..options.comparing import CompareOptions
from .floors import Floors, error_floors, floored_errors
from .intervals import t_intervals, t_quantile


class BandEffort(NamedTuple):
    """How much computation a band gets: more in an analysis than in each simulated trial.

    Attributes:
        starts: How many extra starting values per curve are tried for a likelihood band's edge.
        draws: How often the largest of several t statistics is simulated, for its quantile.
        calibration_doses: At how many doses a likelihood band's critical value is simulated. With
            None it is at all of them, and the edges too may come from the tabulated likelihood.
    """

    starts: int
    draws: int
    calibration_doses: int | None


FOR_ANALYSIS = BandEffort(starts=24, draws=50_000, calibration_doses=32)
FOR_SIMULATION = BandEffort(starts=4, draws=2000, calibration_doses=None)


class Edges(NamedTuple):
    """The lower and the upper edge of bands. Those of a single contrast have no axis for it.

    Attributes:
        is_open: Whether the data leave an edge unbounded.
    """

    ends: Float[np.ndarray, "2 *contrasts z sets"]
    is_open: Bool[np.ndarray, "2 *contrasts z sets"]


class FittedContrasts(NamedTuple):
    """Estimated contrasts, with their standard errors and the degrees of freedom of those."""

    estimate: ByContrast
    error: ByContrast
    degrees_of_freedom: Float[np.ndarray, "..."]


class Bands(NamedTuple):
    """The simultaneous bands of some data sets.

    Attributes:
        estimate: The fitted contrasts.
        error: Their standard errors.
        ends: The lower and the upper edge.
        is_open: Whether the data leave an edge unbounded.
        one_sided: How many standard errors a one-sided 1 - alpha bound lies from its estimate.
        critical: For a Wald band, its half width in standard errors. For a likelihood band, the
            largest likelihood ratio statistic that it accepts.
        failed: How many bootstrap refits did not converge, and were left out.
        floors: The least standard error that the band allows for: see the module `floors`.
        trusted: Whether a contrast's standard errors are meaningful, which they are not if the data
            of one of its groups show separation.
    """

    estimate: ByContrast
    error: ByContrast
    ends: Float[np.ndarray, "2 contrasts z sets"]
    is_open: Bool[np.ndarray, "2 contrasts z sets"]
    one_sided: ByContrast
    critical: Float[np.ndarray, " sets"]
    failed: int
    floors: Floors
    trusted: Bool[np.ndarray, "contrasts 1 sets"]

    @property
    def pointwise_bounds(self) -> Float[np.ndarray, "2 contrasts z sets"]:
        """The lower and the upper one-sided confidence bound at each z."""
        half_width = np.where(self.trusted, self.one_sided * self.error, np.inf)
        return np.array([self.estimate - half_width, self.estimate + half_width])


@dataclasses.dataclass(eq=False)
class BandMethod(abc.ABC):
    """A way to find simultaneous bands for fits of one regression. `band_method` chooses one."""

    regression: Regression
    comparison: Comparison
    options: CompareOptions
    effort: BandEffort

    # Whether the band rests on standard errors, and so says nothing where those are not trusted.
    needs_standard_errors: ClassVar[bool]

    @abc.abstractmethod
    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        """Find the band of each data set, from its fit."""

    @abc.abstractmethod
    def extremes(
        self, data: Data, fit: Estimate, bands: Bands, mesh: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, "2 contrasts"]:
        """The lowest and highest point of one data set's band of curves, also between its doses."""

    @property
    def is_fast(self) -> bool:
        """Whether bands are cheap enough to simulate thousands for each of many designs."""
        return True

    def _contrasts_of_curves(self, fits: Estimate) -> FittedContrasts:
        """The fitted contrasts of curves, for bounds from the normal distribution.

        Only an estimated dispersion gives them finite degrees of freedom, and so t bounds.
        """
        regression = self.regression
        is_dispersed = all(arm.noise.dispersed for arm in regression.arms)
        return FittedContrasts(
            *contrasts_with_errors(regression, self.comparison, fits),
            np.array(regression.degrees_of_freedom.sum() if is_dispersed else np.inf),
        )

    def _t_intervals(
        self, fits: Estimate, draws: int, random: np.random.Generator
    ) -> tuple[FittedContrasts, Float[np.ndarray, " sets"]]:
        """The fitted contrasts of a target such as a potency, and the quantile of their max |t|."""
        comparison = self.comparison
        values, gradients = whitened_gradients(
            self.regression, fits, comparison.target, comparison.z
        )
        estimate, error, degrees_of_freedom, critical = t_intervals(
            self.regression, comparison, values, gradients, self.options.alpha, draws, random
        )
        return FittedContrasts(estimate, error, degrees_of_freedom), critical

    def _build_bands(
        self,
        fits: Estimate,
        contrasts: FittedContrasts,
        critical: Float[np.ndarray, " sets"],
        failed: int = 0,
        edges: Edges | None = None,
    ) -> Bands:
        """Assemble the bands. Without `edges`, they span `critical` standard errors either way."""
        estimate, error, degrees_of_freedom = contrasts
        floors = error_floors(error, self.regression, self.comparison, fits)
        if edges is None:
            # A contrast that is known exactly has no width, even if `critical` is infinite.
            half_width = np.where(error == 0, 0.0, critical) * floored_errors(error, floors)
            ends = np.array([estimate - half_width, estimate + half_width])
            edges = Edges(ends, is_open=np.zeros((2, *error.shape), bool))
        is_separated = (self.comparison.weights != 0) @ separated_groups(self.regression, fits)
        one_sided = t_quantile(degrees_of_freedom, 1 - self.options.alpha)
        return Bands(
            estimate=estimate,
            error=error,
            ends=edges.ends,
            is_open=edges.is_open,
            one_sided=np.broadcast_to(one_sided, estimate.shape),
            critical=critical,
            failed=failed,
            floors=floors,
            trusted=~is_separated[:, None],
        )
