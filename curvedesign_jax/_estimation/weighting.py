"""Iteratively reweighted fits: fit, estimate the noise, and repeat until the weights settle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.blocks import either
from .data import Data
from .descent import LocalFits
from .estimate import Estimate
from .noise_model import ByCell, NoiseModel
from .tolerances import MIN_VARIANCE

Parameters = Float[np.ndarray, "slots groups sets"]

# The most rounds: for resampled data, of which there are many sets, and for observed data.
ROUNDS_FOR_REFITS = 6
ROUNDS_FOR_DATA = 60
# The rounds end when no weight changes by more than this share, which is as precise as a fit is.
_WEIGHT_TOLERANCE = 1e-9
# Most weights settle in this many rounds. Those that have not may be swinging between two fits, so
# later rounds move them only half the way.
_UNDAMPED_ROUNDS = 12


class WeightedFitter(NamedTuple):
    """Local fits of some curves, weighted by the noise that their own residuals show.

    Attributes:
        descend: `descend(data, start, weights, needed=...)`, the local fits with fixed weights.
        responses: Gives the expected responses at some parameters.
        weighs_groups: Whether the ratios of the groups' variances move the fit, as they do with
            shared parameters.
    """

    noise: NoiseModel
    descend: Callable[..., LocalFits]
    responses: Callable[[Parameters], ByCell]
    weighs_groups: bool = False

    def fit(
        self,
        data: Data,
        start: Parameters,
        rounds: int,
        near: Estimate | None = None,
        tolerance: float = _WEIGHT_TOLERANCE,
        needed: Bool[np.ndarray, " sets"] | None = None,
    ) -> Estimate:
        """Fit and estimate the noise in turn.

        Args:
            data: The data sets.
            start: The starting values.
            rounds: The most rounds. One is run if the weights cannot depend on the fit.
            near: Earlier fits, whose noise gives the first weights if there is a variance function.
            tolerance: A set is finished when none of its weights changes by more than this share.
            needed: Which sets to fit; by default all. The others stay as `near` has them.
        """
        weighs_cells = self.noise.has_variance_function
        variances = np.ones(start.shape[1:])
        relative = variances[None]
        if near is not None and weighs_cells:
            relative = near.relative
            variances = near.variances if self.weighs_groups else variances
        fits = None if needed is None else near
        for round_number in range(rounds if weighs_cells or self.weighs_groups else 1):
            weights = relative / variances
            local = self.descend(data, start, weights, needed=needed)
            # An estimate's misfits have the relative weights alone.
            misfits = local.misfit * variances
            new = self.noise.estimate(data, local.theta, misfits, local.converged, self.responses)
            fits = new if needed is None or fits is None else either(needed, new, fits)
            start = fits.theta
            proposed = np.nan_to_num(fits.relative, nan=1.0)
            is_damped = round_number >= _UNDAMPED_ROUNDS
            relative = np.sqrt(proposed * relative) if is_damped else proposed
            if self.weighs_groups:
                variances = np.maximum(np.nan_to_num(fits.variances), MIN_VARIANCE)
            is_moving = (abs(relative / variances - weights) > tolerance * weights).any((0, 1))
            needed = is_moving if needed is None else needed & is_moving
            if not needed.any():
                break
        assert fits is not None
        return fits
