"""One group of a regression: its curve, its data, and the limits of its parameters."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from .._curves.builtin import find
from .._curves.families import Family
from .._curves.model import Model, frozen
from .._curves.noise import Noise
from .._curves.roles import Range
from .._curves.shape import shape_of
from .._runtime.errors import CurveDesignError
from .data import Data, Rows, pooled_rows
from .descent import Bounds
from .given_limits import with_held_known
from .limits import ParameterSpace, bounds_of, parameter_space
from .starts.grid import starts_within


@dataclasses.dataclass(frozen=True, eq=False)
class Arm:
    """A group's model with its data.

    Attributes:
        rows: Those behind the data; None for a trial that has none yet.
        given: The user's limits, which never give way. Equal ones make a parameter known.
        covariates: The names of the data's covariates.
        held: The limits that the data, or the true values, have settled on; None for the defaults.
        correlations: For estimates, those of its cells with each group's cells, by name.
    """

    name: str
    model: Model
    noise: Noise
    data: Data
    rows: Rows | None
    given: Mapping[str, Range]
    covariates: tuple[str, ...] = ()
    held: list[Range] | None = None
    correlations: Mapping[str, np.ndarray] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", with_held_known(self.model, self.given))

    @property
    def family(self) -> Family:
        """That of the responses."""
        return self.noise.family

    @property
    def names(self) -> tuple[str, ...]:
        """The estimated parameters, and then the covariates."""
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
        """The responses that give degrees of freedom. Each trial is one, if none is dispersed."""
        by_trial = self.family.has_trials and not self.noise.dispersed
        return round((self.counts if by_trial else self.data.cells.rows).sum())

    @functools.cached_property
    def frozen(self) -> Model:
        """The model, as compiled code takes it."""
        return frozen(self.model)

    @functools.cached_property
    def space(self) -> ParameterSpace:
        """What each parameter does, and the limits that it may have."""
        return parameter_space(
            self.model, self.family, self.doses, self.given, len(self.covariates)
        )

    @property
    def ranges(self) -> list[Range]:
        """The limits of each parameter."""
        return self.held or [own[0] for own in self.space.ranges]

    @property
    def bounds(self) -> Bounds:
        """The same, as arrays."""
        return bounds_of(self.ranges)

    @property
    def enters_linearly(self) -> Bool[np.ndarray, " parameters"]:
        """Whether each parameter is known to enter the model linearly."""
        return self.space.enters_linearly

    @property
    def linear(self) -> Bool[np.ndarray, " parameters"]:
        """Whether least squares can solve for each parameter exactly."""
        return self.space.linear(self.family)

    @functools.cached_property
    def starts(self) -> Float[np.ndarray, "parameters starts"]:
        """Values that cover the limits; for a user's model, values around its own."""
        return starts_within(self.space, self.ranges)

    def with_limits_around(self, theta: Float[np.ndarray, " parameters"]) -> "Arm":
        """The arm with each default limit that excludes these values made a wide one."""
        held = [
            next((limits for limits in own if limits[0] <= value <= limits[1]), own[0])
            for own, value in zip(self.space.ranges, theta, strict=True)
        ]
        return dataclasses.replace(self, held=held)


def _distinct_cells(
    dose: Float[np.ndarray, " rows"], covariates: Mapping[str, np.ndarray]
) -> tuple[Float[np.ndarray, "1+covariates cells"], np.ndarray]:
    """The distinct doses with their covariates, sorted by dose, and the cell of each row."""
    if not covariates:
        doses, cell = np.unique(dose, return_inverse=True)
        return doses[None], cell
    cells, cell = np.unique([dose, *covariates.values()], return_inverse=True, axis=1)
    return cells, cell.reshape(-1)


def observed_arm(
    name: str,
    model: Model,
    noise: Noise,
    dose: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    given: Mapping[str, Range],
    covariates: Mapping[str, np.ndarray],
) -> Arm:
    """The arm of some rows, each with its mean response, its size and its sum of squares."""
    cells, cell = _distinct_cells(dose, covariates)
    own = Rows(cell, *(each[:, None] for each in rows))
    data = pooled_rows(own, cells[0], cells[1:], noise.family)
    return Arm(name, model, noise, data, own, given, tuple(covariates))


def check_doses(name: str, model: Model, doses: np.ndarray, shared: int = 0) -> None:
    """Refuse doses at which a model has no meaning, or too few for its own parameters."""
    shape = shape_of(model)
    if shape is not None and shape.from_zero and doses.min(initial=0) < 0:
        raise CurveDesignError(
            f"Group {name!r} has doses below 0, where the {shape.name} model is not finite or has "
            "no meaning. If they are logarithms, give --log-dose 10 (log_dose, for analyze), or "
            "the doses themselves."
        )
    informative = np.unique(doses[doses != 0] if shape == find("michaelis_menten") else doses).size
    if informative < len(model.estimated) - shared:
        raise CurveDesignError(
            f"Group {name!r} has too few doses: {informative} that tell about the "
            f"{len(model.estimated)} parameters of its model. Check its label, or choose a model "
            "with fewer."
        )


def too_few_observations(name: str, observations: int, parameters: int) -> CurveDesignError:
    """The error for data that leave nothing to estimate their noise from."""
    return CurveDesignError(
        f"Group {name!r} has {observations} observations for {parameters} parameters, which leaves "
        "none to estimate sigma. Use more observations or a smaller model."
    )


def not_finite(name: str, doses: np.ndarray) -> CurveDesignError:
    """The error for a model that no start makes finite."""
    return CurveDesignError(
        f"The model of group {name!r} is not finite at its doses, which run from {doses[0]:.6g} to "
        f"{doses[-1]:.6g}. Choose another model, other limits or other starting values."
    )


def impossible(name: str, dose: float) -> CurveDesignError:
    """The error for responses that a model rules out, whatever its parameters."""
    return CurveDesignError(
        f"The model of group {name!r} gives a response of exactly 0 or 1 at dose {dose:g}, so it "
        "calls the responses observed there impossible. Leave those rows out, or use a model with "
        "a background rate, such as LL.4 or sigmoid_emax."
    )
