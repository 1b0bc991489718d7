"""Any number of arms, perhaps with shared parameters, fitted to many data sets."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._curves.curves import Curve, slots_of
from .._curves.targets import target_snapshot
from .._runtime.errors import CurveDesignError, unknown
from .._runtime.padding import padded_size
from .._runtime.precision import float64
from .arm import Arm, check_doses, too_few_observations
from .correlations import are_linked, correlation_root
from .data import Data, side_by_side
from .descent import Bounds
from .estimate import Estimate
from .given_limits import held_values
from .noise_model import NoiseModel
from .starts.ranking import Projection, projection
from .system import System, system_of

_CELLS_A_SIZE = 4
# Starts times cells, up to which every refit can rank the starts.
_MAX_RANKED = 2_000_000


class CommonSizes(NamedTuple):
    """The number of cells and the top dose, which the parts of a regression have from the whole."""

    size: int
    top: float


def _slots(arms: Sequence[Arm], shared: Sequence[str], all_common: bool) -> list[np.ndarray]:
    """Covariates go by their place, since each group may have sites of its own."""

    def keys(arm: Arm) -> list[str]:
        own = [
            x if x in shared or not all_common else f"{arm.name}.{x}" for x in arm.model.estimated
        ]
        return [*own, *(x if x in shared else f"#{k}" for k, x in enumerate(arm.covariates))]

    names = [keys(arm) for arm in arms]
    others = [x for own in names for x in own if x not in shared and (all_common or x[0] == "#")]
    return [np.array(each) for each in slots_of(names, [*dict.fromkeys(others), *shared])]


def _is_held_by_all(arms: Sequence[Arm], name: str) -> bool:
    """Whether limits hold a shared parameter. Those of only some groups would contradict it."""
    values = {held_values(arm.given).get(name) for arm in arms}
    if len(values) > 1:
        raise CurveDesignError(
            f"{name} is shared, but limits do not hold it at one value in every group. Give them "
            f"for {name} without a group's name, or do not share it."
        )
    return values != {None}


class Regression:
    """Arms with their parameters in slots, as `_estimation` has them.

    Args:
        arms: One for each group.
        shared: The parameters that they have in common.
        pooled: Whether they have one sigma. A dispersion is always one for all.
        target: The user's target function, if there is one.
        sizes: That of a larger regression of which this is a part.
        min_cells: The size to pad to at the least, if it has no frame.

    Attributes:
        slots: The slot of each of an arm's parameters.
        own: The slots below this are each group's own. Groups whose estimates are correlated have
            none: every parameter then has a slot to itself, which all groups hold.
        first_shared: The slot of the first shared parameter.
        linked: Whether the fit of one group can move that of another.
        scaled: Whether each group's sigma or dispersion is estimated.
        degrees_of_freedom: Each group's degrees of freedom.
    """

    def __init__(
        self,
        arms: Sequence[Arm],
        shared: Sequence[str] = (),
        pooled: bool = False,
        target: Any = None,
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
        self.sizes = sizes or CommonSizes(
            max(padded_size(max(arm.doses.size for arm in arms), _CELLS_A_SIZE), min_cells),
            max(np.abs(arm.doses).max() for arm in arms),
        )
        correlated = are_linked(arms)
        self.linked = correlated or bool(shared)
        self.slots = _slots(arms, shared, correlated)
        self.first_shared = int(max(map(max, self.slots))) + 1 - len(shared)
        self.own = 0 if correlated else self.first_shared
        # A shared parameter costs each group its share of a degree of freedom.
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
        """Whether the noise is estimated with a variance that differs between cells."""
        return self.noise.by_cell

    @property
    def separable(self) -> bool:
        """Whether there are several curves, and each can be fitted alone."""
        return len(self.arms) > 1 and not self.linked

    @functools.cached_property
    def by_cell_data(self) -> Data:
        """The arms' own data."""
        return side_by_side([arm.data for arm in self.arms], self.sizes.size)

    @functools.cached_property
    def data(self) -> Data:
        """The same, with one sum of squares for each group if that is enough."""
        found = self.by_cell_data
        return found if self.by_cell else found._replace(within=found.within.sum(0, keepdims=True))

    @functools.cached_property
    def bounds(self) -> Bounds:
        """The limits. A shared parameter has the widest of any group's."""
        lower, upper = (
            self.joined(ends) for ends in zip(*(a.bounds for a in self.arms), strict=True)
        )
        lower[self.own :] = lower[self.own :].min(1, keepdims=True)
        upper[self.own :] = upper[self.own :].max(1, keepdims=True)
        return Bounds(lower, upper)

    @functools.cached_property
    def system(self) -> System:
        """The curves, as the kernels take them."""
        with float64():
            curves = [
                Curve(
                    arm.frozen, arm.noise, self.target and target_snapshot(self.target, arm.model)
                )
                for arm in self.arms
            ]
        linear = self.joined([arm.linear[:, None] for arm in self.arms]) > 0
        linear[self.own :] = linear[self.own :].all(1, keepdims=True)
        slots = [each.tolist() for each in self.slots]
        root = self.correlation_root
        whitener = None if root is None else np.linalg.inv(root)
        return system_of(curves, slots, linear, self.own, float(self.sizes.top), whitener)

    @functools.cached_property
    def correlation_root(self) -> np.ndarray | None:
        """That of estimates with a covariance, by cell and group."""
        return correlation_root(self.arms, self.sizes.size)

    def joined(self, by_group: Sequence[np.ndarray]) -> Float[np.ndarray, "slots groups sets"]:
        """Each group's parameters in their slots. Shared ones stay as each group has them."""
        found = np.zeros(
            (self.first_shared + len(self.shared), len(by_group), by_group[0].shape[-1])
        )
        for k, (slots, own) in enumerate(zip(self.slots, by_group, strict=True)):
            found[slots, k] = own
        held_by_all = slice(self.own, self.first_shared)
        found[held_by_all] = found[held_by_all].sum(1, keepdims=True)
        return found

    def by_group(self, theta: np.ndarray) -> list[Float[np.ndarray, "parameters sets"]]:
        """The inverse of `joined`."""
        return [theta[slots, k] for k, slots in enumerate(self.slots)]

    def changed(
        self, arms: Sequence[Arm] | None = None, shared: Sequence[str] | None = None
    ) -> "Regression":
        """The regression with other limits or noise, or with other shared parameters."""
        shared = self.shared if shared is None else shared
        return Regression(arms or self.arms, shared, self.pooled, self.target, self.sizes)

    def part(self, *groups: int) -> "Regression":
        """Some of the curves on their own, with nothing shared."""
        if groups not in self._parts:
            arms = [self.arms[k] for k in groups]
            self._parts[groups] = Regression(arms, (), False, self.target, self.sizes)
        return self._parts[groups]

    def fits_of(self, groups: Sequence[int], fits: Estimate) -> Estimate:
        """Some groups' share of the fits, as their `part` has it."""
        part = self.part(*groups)
        listed = list(groups)
        jackknife = None
        if fits.jackknife is not None:
            jackknife = np.array(
                [part.joined([u[self.slots[k], k] for k in groups]) for u in fits.jackknife]
            )
        return fits._replace(
            theta=part.joined([fits.theta[self.slots[k], k] for k in groups]),
            misfits=fits.misfits[listed],
            variances=fits.variances[listed],
            relative=fits.relative[:, listed],
            jackknife=jackknife,
        )

    def for_contrast(
        self, weights: np.ndarray, fits: Estimate
    ) -> tuple[list[int], "Regression", Estimate]:
        """The groups whose fits a contrast can move, their regression, and their part of `fits`."""
        if self.linked:
            return list(range(len(self.arms))), self, fits
        groups = np.flatnonzero(weights).tolist()
        return groups, self.part(*groups), self.fits_of(groups, fits._replace(jackknife=None))

    def check_data(self, *, as_candidate: bool = False) -> None:
        """Refuse data that are too few for the parameters, or for the variances.

        A built-in candidate needs doses for its linear parameters only: limits bound the others.
        """
        shared = len(self.shared) if len(self.arms) > 1 else 0
        for arm, degrees_of_freedom in zip(self.arms, self.degrees_of_freedom[:, 0], strict=True):
            is_bounded = as_candidate and arm.space.is_builtin
            excused = int((~arm.enters_linearly).sum()) if is_bounded else shared
            check_doses(arm.name, arm.model, arm.doses, excused)
            if (
                arm.noise.has_scale
                and (self.degrees_of_freedom.sum() if self.pooled else degrees_of_freedom) < 0.99
            ):
                raise too_few_observations(arm.name, arm.size, len(arm.names))
        if sum(arm.doses.size for arm in self.arms) < self.parameters and not as_candidate:
            raise CurveDesignError(
                f"The groups have too few doses for their {self.parameters} parameters. Choose "
                "smaller models."
            )

    @property
    def parameters(self) -> int:
        """How many are estimated in all."""
        return round(sum(arm.size for arm in self.arms) - self.degrees_of_freedom.sum())

    @functools.cached_property
    def start_table(self) -> Projection | None:
        """For a regression of one arm, the starts that each refit ranks; None if it cannot."""
        arm = self.arms[0]
        is_plain = arm.space.is_builtin and not arm.family.is_counted and not self.by_cell
        if not is_plain or not arm.enters_linearly.any() or arm.linear.all():
            return None
        if arm.starts.shape[1] * self.sizes.size > _MAX_RANKED:
            return None
        return projection(self.system, self.data.cells, arm.starts[..., None], arm.enters_linearly)
