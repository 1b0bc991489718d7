"""One group of a regression: its curve, its data, and the limits of its parameters."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from .._curves.builtin import find
from .._curves.families import Family
from .._curves.model import Model, frozen
from .._curves.noise import Noise
from .._curves.roles import Range
from .._curves.shape import shape_of
from .._runtime.errors import CurveDesignError
from .data import Data, Rows, pooled_rows
from .descent import Bounds
from .given_limits import with_held_parameters_known
from .limits import ParameterSpace, bounds_of, parameter_space
from .starts.grid import starts_within

_ByRow = Float[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True, eq=False)
class Arm:
    """A group's model with its data.

    Attributes:
        rows: The rows that were pooled into `data`; None for a trial that is yet to be simulated.
        given: The user's limits, which are never widened. Equal ends make a parameter known.
        covariates: The names of the data's covariates.
        chosen_ranges: Each parameter's default or wide limits, whichever contain its fitted or true
            value. None means the defaults.
        correlations: For estimates with a covariance, the correlations of this group's cells with
            the cells of each group, by that group's name.
    """

    name: str
    model: Model
    noise: Noise
    data: Data
    rows: Rows | None
    given: Mapping[str, Range]
    covariates: tuple[str, ...] = ()
    chosen_ranges: list[Range] | None = None
    correlations: Mapping[str, Float[np.ndarray, "cells other_cells"]] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", with_held_parameters_known(self.model, self.given))

    @property
    def family(self) -> Family:
        """The family of the responses."""
        return self.noise.family

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the estimated parameters, and then those of the covariates."""
        return (*self.model.estimated, *self.covariates)

    @property
    def doses(self) -> Float[np.ndarray, " cells"]:
        """The dose of each cell."""
        return self.data.cells.doses[:, 0, 0]

    @property
    def counts(self) -> Float[np.ndarray, " cells"]:
        """The observations, trials or exposure in each cell."""
        return self.data.cells.counts[:, 0, 0]

    @property
    def size(self) -> int:
        """The number of independent responses. Each trial is one, unless there is a dispersion."""
        trials_are_independent = self.family.has_trials and not self.noise.dispersed
        return round((self.counts if trials_are_independent else self.data.cells.rows).sum())

    @functools.cached_property
    def frozen(self) -> Model:
        """The model, in the form that compiled code takes."""
        return frozen(self.model)

    @functools.cached_property
    def space(self) -> ParameterSpace:
        """The role of each parameter, and the limits that it may have."""
        return parameter_space(
            self.model, self.family, self.doses, self.given, covariates=len(self.covariates)
        )

    @property
    def ranges(self) -> list[Range]:
        """The limits in force for each parameter, as pairs."""
        return self.chosen_ranges or self.space.default_ranges

    @property
    def bounds(self) -> Bounds:
        """The limits in force, as arrays of lower and upper ends."""
        return bounds_of(self.ranges)

    @property
    def enters_linearly(self) -> Bool[np.ndarray, " parameters"]:
        """Whether each parameter is known to enter the model linearly."""
        return self.space.enters_linearly

    @property
    def linear(self) -> Bool[np.ndarray, " parameters"]:
        """Whether linear least squares can solve for each parameter exactly."""
        return self.space.linear(self.family)

    @functools.cached_property
    def starts(self) -> Float[np.ndarray, "parameters starts"]:
        """Starting values that cover the limits; for a user's model, values around its guess."""
        return starts_within(self.space, self.ranges)

    def with_limits_around(self, theta: Float[np.ndarray, " parameters"]) -> "Arm":
        """Return the arm with wide limits for each parameter whose default ones exclude `theta`."""
        chosen = [
            _first_range_containing(value, allowed)
            for allowed, value in zip(self.space.ranges, theta, strict=True)
        ]
        return dataclasses.replace(self, chosen_ranges=chosen)


def _first_range_containing(value: float, ranges: list[Range]) -> Range:
    """The first of the ranges that contains the value, or the first of all if none does."""
    return next((limits for limits in ranges if limits[0] <= value <= limits[1]), ranges[0])


def _distinct_cells(
    dose: _ByRow, covariates: Mapping[str, _ByRow]
) -> tuple[Float[np.ndarray, "1+covariates cells"], Int[np.ndarray, " rows"]]:
    """The distinct doses with their covariates, sorted by dose, and the cell of each row."""
    if not covariates:
        doses, cell_of_row = np.unique(dose, return_inverse=True)
        return doses[None], cell_of_row
    cells, cell_of_row = np.unique([dose, *covariates.values()], return_inverse=True, axis=1)
    return cells, cell_of_row.reshape(-1)


def observed_arm(
    name: str,
    model: Model,
    noise: Noise,
    dose: _ByRow,
    rows: tuple[_ByRow, _ByRow, _ByRow],
    given: Mapping[str, Range],
    covariates: Mapping[str, _ByRow],
) -> Arm:
    """Build an arm from one group's rows, which are pooled into cells.

    Args:
        name: The group's name.
        model: Its model.
        noise: Its family and variance function.
        dose: The dose of each row.
        rows: Each row's mean response, its size, and the sum of squares within it.
        given: The user's limits, by parameter.
        covariates: Each row's value of each covariate, by name.
    """
    cells, cell_of_row = _distinct_cells(dose, covariates)
    as_one_set = Rows(cell_of_row, *(column[:, None] for column in rows))
    data = pooled_rows(as_one_set, doses=cells[0], covariates=cells[1:], family=noise.family)
    return Arm(name, model, noise, data, rows=as_one_set, given=given, covariates=tuple(covariates))


def check_doses(
    name: str, model: Model, doses: Float[np.ndarray, " doses"], shared: int = 0
) -> None:
    """Refuse doses at which a model has no meaning, or too few of them for its parameters.

    `shared` is the number of parameters that need no dose of this group, for example because other
    groups determine them.
    """
    shape = shape_of(model)
    if shape is not None and shape.from_zero and doses.min(initial=0) < 0:
        raise CurveDesignError(
            f"Group {name!r} has doses below 0, where the {shape.name} model is not finite or has "
            "no meaning. If they are logarithms, give --log-dose 10 (log_dose, for analyze), or "
            "the doses themselves."
        )
    # The Michaelis-Menten curve is 0 at dose 0, whatever its parameters are.
    informative = np.unique(doses[doses != 0] if shape == find("michaelis_menten") else doses).size
    if informative < len(model.estimated) - shared:
        raise CurveDesignError(
            f"Group {name!r} has too few doses: only {informative} can be used to estimate the "
            f"{len(model.estimated)} parameters of its model. Check the group's label, or choose a "
            "model with fewer parameters."
        )


def too_few_observations(name: str, observations: int, parameters: int) -> CurveDesignError:
    """The error for a group that has no residual degree of freedom to estimate sigma."""
    return CurveDesignError(
        f"Group {name!r} has {observations} observations for {parameters} parameters, which leaves "
        "none to estimate sigma. Use more observations or a smaller model."
    )


def not_finite_error(name: str, doses: Float[np.ndarray, " doses"]) -> CurveDesignError:
    """The error for a model that is not finite at these sorted doses, from any starting values."""
    return CurveDesignError(
        f"The model of group {name!r} is not finite at its doses, which run from {doses[0]:.6g} to "
        f"{doses[-1]:.6g}. Choose another model, other limits or other starting values."
    )


def impossible_response_error(name: str, dose: float) -> CurveDesignError:
    """The error for responses that a model rules out, whatever its parameters are."""
    return CurveDesignError(
        f"The model of group {name!r} gives a response of exactly 0 or 1 at dose {dose:g}, so it "
        "calls the responses observed there impossible. Leave those rows out, or use a model with "
        "a background rate, such as LL.4 or sigmoid_emax."
    )
