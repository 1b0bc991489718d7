"""A screen's wells, and the controls that serve each compound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._curves.families import Family
from .._formats.files.distinct import Distinct
from .._formats.layouts.observations import Observations
from .._runtime.errors import CurveDesignError

_PER_CENT = 100.0


class Wells(NamedTuple):
    """Rows of the table, sorted by their group.

    Attributes:
        group: The number of the compound, or of the set of controls.
        position: The row's place in the `Observations`; -1 for controls that were pooled.
        mean: The response for one observation, trial or unit of exposure.
        size: The observations, trials, exposure or precision behind that mean.
        spread: The sum of squares within the row.
        rows: How many independent responses it adds to the estimate of the noise.
        possible: Whether the family allows the response.
    """

    group: Int[np.ndarray, " wells"]
    position: Int[np.ndarray, " wells"]
    dose: Float[np.ndarray, " wells"]
    mean: Float[np.ndarray, " wells"]
    size: Float[np.ndarray, " wells"]
    spread: Float[np.ndarray, " wells"]
    rows: Float[np.ndarray, " wells"]
    possible: Bool[np.ndarray, " wells"]

    def only(self, chosen: np.ndarray) -> "Wells":
        """The wells that a mask or a list of places selects."""
        return Wells(*(column[chosen] for column in self))


class ScreenWells(NamedTuple):
    """All wells of a screen.

    Attributes:
        own: Those of the compounds.
        controls: The control wells, grouped by the set that they belong to.
        baselines: For each compound that has controls, those pooled into one well. It has the
            weight of them all, and adds nothing to the compound's scatter.
        are_per_cent: Whether the responses were made per cent of their plate's control mean.
    """

    own: Wells
    controls: Wells
    baselines: Wells
    are_per_cent: bool


def _wells_of(observations: Observations, family: Family, groups: Sequence[np.ndarray]) -> Wells:
    """The wells at each group's positions."""
    position = np.concatenate(groups)
    group = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    mean = observations.response[position]
    size = observations.size[position]
    possible = family.are_possible(mean, size)
    if family.is_counted:
        size = np.where(possible, size, 1.0)
        mean = np.where(possible, mean, 0.0) / size
    rows = family.independent_responses(size)
    spread = observations.spread[position]
    return Wells(group, position, observations.dose[position], mean, size, spread, rows, possible)


def weighted_means(
    wells: Wells, index: Int[np.ndarray, " wells"], count: int
) -> Float[np.ndarray, " count"]:
    """The mean response of the wells with each index; NaN where there is none."""
    sums = np.bincount(index, wells.size * wells.mean, count)
    return sums / np.bincount(index, wells.size, count)


def _rescaled(wells: Wells, family: Family, factor: Float[np.ndarray, " wells"]) -> Wells:
    """The wells with their responses multiplied. Events stay, so their exposure is divided."""
    return wells._replace(
        mean=wells.mean * factor,
        size=wells.size / factor**family.size_exponent,
        spread=wells.spread * factor**2,
    )


def _control_means(
    wells: Wells, stratum: Int[np.ndarray, " wells"], count: int
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """The mean and the standard deviation of the wells in each stratum."""
    means = weighted_means(wells, stratum, count)
    squares = np.bincount(stratum, wells.size * (wells.mean - means[stratum]) ** 2, count)
    return means, np.sqrt(squares / np.bincount(stratum, wells.size, count))


def _plate_means(
    own: Wells,
    own_stratum: Int[np.ndarray, " own"],
    controls: Wells,
    control_stratum: Int[np.ndarray, " controls"],
    plate_names: Sequence[str],
) -> Float[np.ndarray, " strata"]:
    """The control mean of each stratum. Without labelled controls, it is the mean at dose 0."""
    count = len(plate_names)
    labelled = _control_means(controls, control_stratum, count)
    at_zero = (own.dose == 0) & own.possible
    unlabelled = _control_means(own.only(at_zero), own_stratum[at_zero], count)
    means, deviations = np.where(np.isnan(labelled[0]), unlabelled, labelled)
    is_used = np.bincount(own_stratum, minlength=count) > 0
    if (lacking := is_used & np.isnan(means)).any():
        raise CurveDesignError(
            f"Plate {plate_names[lacking.argmax()]!r} has compounds and no control wells for them, "
            "so their responses cannot become per cent of control. Add its controls, give their "
            "label with --control, or leave out --plate (plate, from Python)."
        )
    if (near_zero := is_used & ~(means > deviations)).any():
        first = near_zero.argmax()
        raise CurveDesignError(
            f"The controls of plate {plate_names[first]!r} have the mean {means[first]:.3g} and "
            f"the standard deviation {deviations[first]:.3g}. Per cent of control needs a mean "
            "that is clearly above 0. Give the raw signal, or leave out --plate (plate, from "
            "Python) if the responses are normalised already."
        )
    return means


def _baselines(
    controls: Wells,
    control_stratum: Int[np.ndarray, " controls"],
    group: Int[np.ndarray, " pairs"],
    stratum: Int[np.ndarray, " pairs"],
    count: int,
) -> Wells:
    """Each group's controls as one well, from the distinct pairs of a group and its stratum."""

    def summed(by_control: np.ndarray) -> Float[np.ndarray, " groups"]:
        return np.bincount(group, np.bincount(control_stratum, by_control, count)[stratum])

    size = summed(controls.size)
    served = np.flatnonzero(size > 0)
    zeros = np.zeros(served.size)
    return Wells(
        group=served,
        position=np.full(served.size, -1),
        dose=zeros,
        mean=summed(controls.size * controls.mean)[served] / size[served],
        size=size[served],
        spread=zeros,
        rows=zeros + 1,
        possible=summed(~controls.possible)[served] == 0,
    )


def screen_wells(observations: Observations, family: Family) -> ScreenWells:
    """The wells, as per cent of their plate's control mean if the plates are named.

    A stratum is one set of controls, such as a cell line's, on one plate. The controls of a stratum
    serve the compounds in it. Events out of trials are never rescaled.
    """
    own = _wells_of(observations, family, list(observations.groups.values()))
    sets = [
        observations.controls,
        *(np.append(observations.controls, each) for each in observations.control_sets),
    ]
    set_of_group = np.array(
        [observations.control_set_of.get(name, -1) + 1 for name in observations.groups]
    )
    controls = _wells_of(observations, family, sets)
    if observations.plates is None:
        groups = np.arange(set_of_group.size)
        baselines = _baselines(controls, controls.group, groups, set_of_group, len(sets))
        return ScreenWells(own, controls, baselines, are_per_cent=False)

    plates = Distinct.of(observations.plates)
    keys = np.append(set_of_group[own.group], controls.group) * len(plates.values)
    keys += plates.positions[np.append(own.position, controls.position)]
    strata, index = np.unique(keys, return_inverse=True)
    own_stratum, control_stratum = np.split(index, [own.group.size])
    if not family.has_trials:
        names = [plates.values[k] for k in strata % len(plates.values)]
        factors = _PER_CENT / _plate_means(own, own_stratum, controls, control_stratum, names)
        own = _rescaled(own, family, factors[own_stratum])
        # Controls that serve no compound may have any mean.
        is_used = np.isin(control_stratum, own_stratum)
        control_stratum = control_stratum[is_used]
        controls = _rescaled(controls.only(is_used), family, factors[control_stratum])
    groups, stratum = np.divmod(np.unique(own.group * strata.size + own_stratum), strata.size)
    baselines = _baselines(controls, control_stratum, groups, stratum, strata.size)
    return ScreenWells(own, controls, baselines, are_per_cent=not family.has_trials)
