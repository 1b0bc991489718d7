"""What a descent takes and returns, and when it stops.

A descent is a local fit: it goes downhill from one start, with fixed weights. `levenberg_marquardt`
runs it.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from .._runtime.values import Numbers

# These three are predicted decreases of the deviance, as shares of it.
# Below this a descent stops, since float64 cannot show a smaller change.
NEGLIGIBLE_DECREASE = 1e-15
# Below this it also stops if its step fails, since rounding can hide such a decrease.
STALLED = 1e3 * NEGLIGIBLE_DECREASE
# Below this it is reported as converged, whatever made it stop.
ACCEPTABLE_DECREASE = 1e-8


class PseudoObservation(NamedTuple):
    """A penalty, weight × (contrast − value)², that pulls a contrast of the targets to a value.

    It enters the fit as one more observation would. A large weight all but fixes the contrast.

    Attributes:
        z: The dose, level or effect at which each group's target is taken.
        coefficients: Each group's coefficient in the contrast.
    """

    z: Float[Numbers, " sets"]
    coefficients: Float[Numbers, "groups sets"]
    value: Float[Numbers, " sets"]
    weight: Float[Numbers, " sets"]


class Bounds(NamedTuple):
    """The limits of the parameters, as arrays."""

    lower: Float[Numbers, "... sets"]
    upper: Float[Numbers, "... sets"]


class LocalFits(NamedTuple):
    """Where some descents ended.

    Attributes:
        misfit: Each group's weighted deviance from its cells' means, without any penalty.
        contrast: The fitted value of the pseudo-observation's contrast; 0 if there is none.
        unfinished: Whether the descent was still going when its steps ran out.
        gain_without_limits: How much lower the deviance would be without the limits, as one Newton
            step predicts it; 0 with a pseudo-observation.
    """

    theta: Float[Numbers, "slots groups sets"]
    misfit: Float[Numbers, "groups sets"]
    converged: Bool[Numbers, " sets"]
    contrast: Float[Numbers, " sets"]
    unfinished: Bool[Numbers, " sets"]
    gain_without_limits: Float[Numbers, " sets"]


class BestFits(NamedTuple):
    """The best of several descents of one curve, for each data set.

    Attributes:
        attempt: Which of the `limits.limit_choices` the fit was made within.
    """

    theta: Float[Numbers, "parameters 1 sets"]
    misfit: Float[Numbers, " sets"]
    converged: Bool[Numbers, " sets"]
    attempt: Int[Numbers, " sets"]
