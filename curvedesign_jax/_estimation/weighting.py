"""Fitting and weighting in turn, until a fit and the noise that it shows agree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.blocks import either
from .data import Data
from .descent import LocalFits
from .estimate import Estimate
from .noise_model import ByCell, NoiseModel

Parameters = Float[np.ndarray, "slots groups sets"]

# The most rounds: for resampled data, and for observed ones.
ROUNDS_FOR_REFITS = 6
ROUNDS_FOR_DATA = 60
# They end when no weight changes by more than this share, which is as precise as a fit is.
SETTLED = 1e-9
# The rounds in which most weights settle.
_WHOLE_STEPS = 12


class WeightedFitter(NamedTuple):
    """Local fits of some curves to data with a noise.

    Attributes:
        descend: `descend(data, start, weights, needed=...)`, the local fits with fixed weights.
        responses: The expected responses at some parameters.
        weighs_groups: Whether the groups' sigmas move the fit, as with shared parameters.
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
        tolerance: float = SETTLED,
        needed: Bool[np.ndarray, " sets"] | None = None,
    ) -> Estimate:
        """Fits from `start`, weighted by the noise that they show; at first by that of `near`.

        The sets that are not `needed` stay as `near` has them.
        """
        reweighs = self.noise.has_variance_function
        variances = np.ones(start.shape[1:])
        relative = variances[None]
        if near is not None and reweighs:
            relative = near.relative
            variances = near.variances if self.weighs_groups else variances
        fits = None if needed is None else near
        for number in range(rounds if reweighs or self.weighs_groups else 1):
            weights = relative / variances
            found = self.descend(data, start, weights, needed=needed)
            misfits = found.misfit * variances
            new = self.noise.estimate(data, found.theta, misfits, found.converged, self.responses)
            fits = new if needed is None or fits is None else either(needed, new, fits)
            start = fits.theta
            shown = np.nan_to_num(fits.relative, nan=1.0)
            # Weights that are still moving may be swinging between two fits, which half steps end.
            relative = shown if number < _WHOLE_STEPS else np.sqrt(shown * relative)
            if self.weighs_groups:
                variances = np.maximum(np.nan_to_num(fits.variances), 1e-150)
            is_moving = (abs(relative / variances - weights) > tolerance * weights).any((0, 1))
            needed = is_moving if needed is None else needed & is_moving
            if not needed.any():
                break
        assert fits is not None
        return fits
