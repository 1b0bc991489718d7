"""Any number of arms, perhaps with shared parameters, fitted to many data sets."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._curves.curves import Curve, slots_of
from .._curves.targets import target_snapshot
from .._runtime.errors import CurveDesignError, unknown
from .._runtime.padding import padded_size
from .._runtime.precision import float64
from .._runtime.values import Numbers
from .arm import Arm, check_doses, too_few_observations
from .correlations import are_cross_correlated, correlation_root
from .data import Data, concatenate_groups
from .descent import Bounds
from .estimate import Estimate
from .given_limits import held_values
from .noise_model import NoiseModel
from .starts.ranking import Projection, projection
from .system import System, system_of
from .tolerances import ALMOST_ONE

# The number of cells is padded to a multiple of this, so that similar data compile once.
_CELL_PADDING_STEP = 4
# Starts times cells, up to which it is cheap enough for every refit to rank the starts.
_MAX_START_TABLE_SIZE = 2_000_000


class CommonSizes(NamedTuple):
    """What the parts of a regression take from the whole, so that all use the same kernels.

    Attributes:
        size: The number of cells to which each group is padded.
        top: The highest dose of any group.
    """

    size: int
    top: float


def _assign_slots(
    arms: Sequence[Arm], shared: Sequence[str], *, are_correlated: bool
) -> list[Int[np.ndarray, " parameters"]]:
    """The slot of each parameter of each arm.

    The models' own parameters come first, then the covariates, and last the shared parameters. If
    the groups `are_correlated`, no two parameters of different groups have one slot unless shared.
    """

    def keys_of(arm: Arm) -> list[str]:
        parameters = [
            name if name in shared or not are_correlated else f"{arm.name}.{name}"
            for name in arm.model.estimated
        ]
        # Covariates go by their position and not their name, since each group may have its own
        # sites.
        covariates = [name if name in shared else f"#{k}" for k, name in enumerate(arm.covariates)]
        return [*parameters, *covariates]

    keys_by_arm = [keys_of(arm) for arm in arms]
    # Besides the shared parameters, these have the same slot in every group.
    aligned = dict.fromkeys(
        key
        for keys in keys_by_arm
        for key in keys
        if key not in shared and (are_correlated or key[0] == "#")
    )
    return [np.array(slots) for slots in slots_of(keys_by_arm, [*aligned, *shared])]


def _is_held_by_all(arms: Sequence[Arm], name: str) -> bool:
    """Whether equal limits hold a shared parameter. They must then hold it in every group alike."""
    values = {held_values(arm.given).get(name) for arm in arms}
    if len(values) > 1:
        raise CurveDesignError(
            f"{name} is shared, but limits do not hold it at one value in every group. Give the "
            f"limits for {name} without a group's name, or do not share it."
        )
    return values != {None}


class Regression:
    """Arms that are fitted together, with their parameters laid out in slots.

    Args:
        arms: One for each group.
        shared: The names of the parameters that all groups have in common.
        pooled: Whether the groups have one sigma. A dispersion is always one for all.
        target: The user's target function, if there is one.
        sizes: The sizes of a larger regression, if this is a part of one.
        min_cells: Without `sizes`, the fewest cells to pad each group to.

    Attributes:
        slots: For each arm, the slot of each of its parameters.
        own_slots: The number of slots that are each group's own. Groups whose estimates are
            correlated have none: every parameter then has a slot to itself, with its value in all
            groups.
        first_shared: The slot of the first parameter in `shared`.
        linked: Whether the fit of one group can move that of another.
        scaled: Whether each group's sigma or dispersion is estimated.
        degrees_of_freedom: Each group's residual degrees of freedom, as (groups, 1).
    """

    def __init__(
        self,
        arms: Sequence[Arm],
        shared: Sequence[str] = (),
        pooled: bool = False,
        target: Callable[..., Numbers] | None = None,
        sizes: CommonSizes | None = None,
        min_cells: int = 0,
    ) -> None:
        shared = [name for name in shared if not _is_held_by_all(arms, name)]
        for arm in arms:
            for name in set(shared) - set(arm.names):
                kind = f"name in shared (not an estimated parameter of group {arm.name!r}):"
                raise unknown(kind, name, arm.names)
        self.arms = list(arms)
        self.shared = tuple(shared)
        self.pooled = pooled or all(arm.noise.dispersed for arm in arms)
        self.target = target
        if sizes is None:
            cells = padded_size(max(arm.doses.size for arm in arms), _CELL_PADDING_STEP)
            sizes = CommonSizes(max(cells, min_cells), max(np.abs(arm.doses).max() for arm in arms))
        self.sizes = sizes
        are_correlated = are_cross_correlated(arms)
        self.linked = are_correlated or bool(shared)
        self.slots = _assign_slots(arms, shared, are_correlated=are_correlated)
        slot_count = int(max(map(max, self.slots))) + 1
        self.first_shared = slot_count - len(shared)
        self.own_slots = 0 if are_correlated else self.first_shared
        # A shared parameter costs each group only its share of a degree of freedom.
        saved = len(shared) * (1 - 1 / len(arms))
        self.degrees_of_freedom = np.array([[arm.size - len(arm.names) + saved] for arm in arms])
        self.noise = NoiseModel([arm.noise for arm in arms], self.degrees_of_freedom, self.pooled)
        self.scaled = self.noise.scaled
        self._parts: dict[tuple[int, ...], Regression] = {}

    @property
    def is_counted(self) -> bool:
        """Whether any group's responses are numbers of events."""
        return any(arm.family.is_counted for arm in self.arms)

    @property
    def by_cell(self) -> bool:
        """Whether the variance differs between cells, so that each needs its own sum of squares."""
        return self.noise.by_cell

    @property
    def separable(self) -> bool:
        """Whether there are several curves, and each can be fitted alone."""
        return len(self.arms) > 1 and not self.linked

    @property
    def parameters(self) -> int:
        """The number of estimated parameters in all groups, with each shared one counted once."""
        return round(sum(arm.size for arm in self.arms) - self.degrees_of_freedom.sum())

    @functools.cached_property
    def by_cell_data(self) -> Data:
        """The data of all arms, with a sum of squares for each cell."""
        return concatenate_groups([arm.data for arm in self.arms], self.sizes.size)

    @functools.cached_property
    def data(self) -> Data:
        """The data of all arms, with one sum of squares for each group if that is enough."""
        data = self.by_cell_data
        return data if self.by_cell else data._replace(within=data.within.sum(0, keepdims=True))

    @functools.cached_property
    def bounds(self) -> Bounds:
        """The limits in each slot. A shared parameter has the widest of any group's."""
        by_arm = [arm.bounds for arm in self.arms]
        lower = self.joined([bounds.lower for bounds in by_arm])
        upper = self.joined([bounds.upper for bounds in by_arm])
        lower[self.own_slots :] = lower[self.own_slots :].min(1, keepdims=True)
        upper[self.own_slots :] = upper[self.own_slots :].max(1, keepdims=True)
        return Bounds(lower, upper)

    @functools.cached_property
    def system(self) -> System:
        """The curves, as the kernels take them."""

        def curve_of(arm: Arm) -> Curve:
            model = arm.frozen
            target = target_snapshot(self.target, arm.model) if self.target else None
            return Curve(model, arm.noise, target)

        with float64():
            curves = [curve_of(arm) for arm in self.arms]
        is_linear = self.joined([arm.linear[:, None] for arm in self.arms]) > 0
        is_linear[self.own_slots :] = is_linear[self.own_slots :].all(1, keepdims=True)
        root = self.correlation_root
        return system_of(
            curves,
            [slots.tolist() for slots in self.slots],
            is_linear=is_linear,
            own_slots=self.own_slots,
            top_dose=float(self.sizes.top),
            whitener=None if root is None else np.linalg.inv(root),
        )

    @functools.cached_property
    def correlation_root(self) -> Float[np.ndarray, "cells*groups cells*groups"] | None:
        """The Cholesky factor of the correlations of the cells' means; None if there are none."""
        return correlation_root(self.arms, self.sizes.size)

    @functools.cached_property
    def start_table(self) -> Projection | None:
        """For a regression of one arm, the projection with which each refit ranks the starts.

        It is None unless a built-in model with linear and nonlinear parameters is fitted by least
        squares with fixed weights, and the table is small.
        """
        arm = self.arms[0]
        if not arm.space.is_builtin or arm.family.is_counted or self.by_cell:
            return None
        if not arm.enters_linearly.any() or arm.linear.all():
            return None
        if arm.starts.shape[1] * self.sizes.size > _MAX_START_TABLE_SIZE:
            return None
        return projection(self.system, self.data.cells, arm.starts[..., None], arm.enters_linearly)

    def joined(
        self, by_group: Sequence[Float[np.ndarray, "parameters sets"]]
    ) -> Float[np.ndarray, "slots groups sets"]:
        """Put each group's parameters in their slots. Shared ones stay as each group has them."""
        slot_count = self.first_shared + len(self.shared)
        theta = np.zeros((slot_count, len(by_group), by_group[0].shape[-1]))
        for k, (slots, values) in enumerate(zip(self.slots, by_group, strict=True)):
            theta[slots, k] = values
        # Among correlated groups, one group fills each of these slots, and all need its value.
        copied_to_all = slice(self.own_slots, self.first_shared)
        theta[copied_to_all] = theta[copied_to_all].sum(1, keepdims=True)
        return theta

    def by_group(
        self, theta: Float[np.ndarray, "slots groups sets"]
    ) -> list[Float[np.ndarray, "parameters sets"]]:
        """Take each group's parameters from their slots, in the order of its model."""
        return [theta[slots, k] for k, slots in enumerate(self.slots)]

    def changed(
        self, arms: Sequence[Arm] | None = None, shared: Sequence[str] | None = None
    ) -> "Regression":
        """A copy whose arms have other limits or noise, or which shares other parameters."""
        shared = self.shared if shared is None else shared
        return Regression(
            arms or self.arms, shared, pooled=self.pooled, target=self.target, sizes=self.sizes
        )

    def part(self, *groups: int) -> "Regression":
        """The regression of the groups at these positions, with nothing shared or pooled."""
        if groups not in self._parts:
            arms = [self.arms[k] for k in groups]
            self._parts[groups] = Regression(arms, target=self.target, sizes=self.sizes)
        return self._parts[groups]

    def fits_of(self, groups: Sequence[int], fits: Estimate) -> Estimate:
        """Take some groups out of the fits, with their parameters in the slots of their `part`."""
        part = self.part(*groups)

        def in_slots_of_part(
            theta: Float[np.ndarray, "slots groups sets"],
        ) -> Float[np.ndarray, "fewer_slots fewer_groups sets"]:
            return part.joined([theta[self.slots[k], k] for k in groups])

        jackknife = None
        if fits.jackknife is not None:
            jackknife = np.array([in_slots_of_part(change) for change in fits.jackknife])
        positions = list(groups)
        return fits._replace(
            theta=in_slots_of_part(fits.theta),
            misfits=fits.misfits[positions],
            variances=fits.variances[positions],
            relative=fits.relative[:, positions],
            jackknife=jackknife,
        )

    def for_contrast(
        self, weights: Float[np.ndarray, " groups"], fits: Estimate
    ) -> tuple[list[int], "Regression", Estimate]:
        """Keep only the groups whose fits move if the contrast with these `weights` is constrained.

        Returns:
            The positions of those groups, their regression, and their part of `fits`.
        """
        if self.linked:
            return list(range(len(self.arms))), self, fits
        groups = np.flatnonzero(weights).tolist()
        return groups, self.part(*groups), self.fits_of(groups, fits._replace(jackknife=None))

    def check_data(self, *, as_candidate: bool = False) -> None:
        """Refuse data that are too few for the parameters, or for the variances.

        A built-in shape that is fitted `as_candidate` needs doses for its linear parameters only,
        since limits bound the others.
        """
        shared = len(self.shared) if len(self.arms) > 1 else 0
        for arm, of_group in zip(self.arms, self.degrees_of_freedom[:, 0], strict=True):
            is_bounded = as_candidate and arm.space.is_builtin
            needing_no_dose = int((~arm.enters_linearly).sum()) if is_bounded else shared
            check_doses(arm.name, arm.model, arm.doses, needing_no_dose)
            degrees_of_freedom = self.degrees_of_freedom.sum() if self.pooled else of_group
            if arm.noise.has_scale and degrees_of_freedom < ALMOST_ONE:
                raise too_few_observations(arm.name, arm.size, len(arm.names))
        if sum(arm.doses.size for arm in self.arms) < self.parameters and not as_candidate:
            raise CurveDesignError(
                f"The groups have too few doses for their {self.parameters} parameters. Choose "
                "smaller models."
            )
