"""The fits of a batch of curves, each with its own noise."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.builtin import as_model
from .._curves.families import Family
from .._curves.model import Model, frozen
from .._curves.noise import Noise
from .._curves.roles import Range
from .._estimation.descent import Bounds
from .._estimation.estimate import Estimate, Uncertainty, uncertainty_of
from .._estimation.fitting import fit_with_noise, system_of_one
from .._estimation.given_limits import with_held_parameters_known
from .._estimation.gradient_check import check_target
from .._estimation.limits import parameter_space
from .._estimation.system import System
from .batches import Batch


@dataclasses.dataclass(frozen=True)
class CurveModel:
    """How every curve of a screen is modelled.

    Attributes:
        model: A model, or the name of a built-in one.
        dispersion: For binary and count data, `"auto"`, `"estimate"` or `"1"`.
        limits: The user's limits for the parameters, by name.
    """

    model: Model | str
    noise: Noise
    dispersion: str
    limits: Mapping[str, Range]

    @property
    def family(self) -> Family:
        """The family of the responses."""
        return self.noise.family

    def model_at(self, top_dose: float) -> Model:
        """The model for doses up to `top_dose`. A parameter with two equal limits is known in it.

        The dose only scales the values of a model that was given by name. Where the parameters'
        names or the shape are all that is needed, any dose will do.
        """
        return with_held_parameters_known(as_model(self.model, top_dose), self.limits)


class BatchFits(NamedTuple):
    """The best fit of each curve of a batch.

    Attributes:
        degrees_of_freedom: The degrees of freedom of sigma or the dispersion; infinite where that
            is known.
        deviance: For normal data, the weighted residual sum of squares. Otherwise, the deviance
            from the cells' means.
        deviance_drop: How much lower the deviance is than a constant's, for the F test of an
            effect.
        has_fit: Whether any fit was found.
        nonlinear_on_limit: Whether a nonlinear parameter ended on one of its limits.
        bounds: The limits that each fit ended with. A refit within them has `estimate.relative` as
            its weights, and its misfit compares with `estimate.misfits`.
        variance_reaches_zero: Whether the variance is a power of a mean that reaches 0, which
            `analyze` refuses. Such a curve is fitted with a constant variance.
    """

    system: System
    estimate: Estimate
    uncertainty: Uncertainty
    degrees_of_freedom: Float[np.ndarray, " sets"]
    deviance: Float[np.ndarray, " sets"]
    deviance_drop: Float[np.ndarray, " sets"]
    has_fit: Bool[np.ndarray, " sets"]
    nonlinear_on_limit: Bool[np.ndarray, " sets"]
    bounds: Bounds
    variance_reaches_zero: Bool[np.ndarray, " sets"]


def fit_batch(curve_model: CurveModel, batch: Batch) -> BatchFits:
    """Find each curve's best fit. Call this in float64, with NumPy's warnings off."""
    data = batch.data
    model = frozen(curve_model.model_at(batch.top_dose))
    noise = curve_model.noise
    space = parameter_space(model, noise.family, batch.span, curve_model.limits, cells=data.cells)
    system = system_of_one(model, noise, space, batch.top_dose)
    best = fit_with_noise(model, noise, system, space, data, curve_model.dispersion)
    estimate = best.estimate
    if best.found.any():
        # The check is of the model's derivatives, so one fit serves for the whole batch.
        check_target(model, "potency", batch.span, estimate.theta[:, 0, best.found.argmax()])
    deviance = estimate.misfits[0]
    if noise.family.has_sigma:
        deviance = deviance + (data.within * estimate.relative).sum((0, 1))
    uncertainty = uncertainty_of(system, data.cells, estimate, best.bounds)
    return BatchFits(
        system=system,
        estimate=estimate,
        uncertainty=uncertainty,
        degrees_of_freedom=best.degrees_of_freedom,
        deviance=deviance,
        deviance_drop=best.gain,
        has_fit=best.found,
        nonlinear_on_limit=uncertainty.on_limit[~space.enters_linearly].any((0, 1)),
        bounds=best.bounds,
        variance_reaches_zero=best.variance_reaches_zero,
    )
