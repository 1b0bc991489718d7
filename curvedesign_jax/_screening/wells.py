"""A screen's wells, and the controls that serve each compound.

A *control set* is the control wells of some compounds, such as those of one cell line. A *stratum*
is one control set on one plate. The controls of a stratum serve the compounds in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._curves.families import Family
from .._formats.files.distinct import Distinct
from .._formats.layouts.observations import Observations
from .._runtime.errors import CurveDesignError

_PER_CENT = 100.0


class Wells(NamedTuple):
    """Rows of the table, sorted by their group.

    Attributes:
        group: The number of the compound, or of the control set.
        position: The row's index in the `Observations`; -1 for controls that were pooled.
        mean: The response for one observation, trial or unit of exposure.
        size: The observations, trials, exposure or precision behind that mean.
        spread: The sum of squares within the row.
        rows: How many independent responses the row adds to the estimate of the noise.
        is_possible: Whether the family allows the response. A negative count is not possible.
    """

    group: Int[np.ndarray, " wells"]
    position: Int[np.ndarray, " wells"]
    dose: Float[np.ndarray, " wells"]
    mean: Float[np.ndarray, " wells"]
    size: Float[np.ndarray, " wells"]
    spread: Float[np.ndarray, " wells"]
    rows: Float[np.ndarray, " wells"]
    is_possible: Bool[np.ndarray, " wells"]

    def select(self, mask: Bool[np.ndarray, " wells"]) -> "Wells":
        """The wells where `mask` is true."""
        return Wells(*(column[mask] for column in self))


class ScreenWells(NamedTuple):
    """All wells of a screen.

    Attributes:
        compounds: The wells of the compounds.
        controls: The control wells, grouped by their control set.
        pooled_controls: For each compound that has controls, those pooled into one well at dose 0.
            It has the weight of them all, and adds nothing to the compound's scatter.
        are_per_cent: Whether the responses were made per cent of their plate's control mean.
    """

    compounds: Wells
    controls: Wells
    pooled_controls: Wells
    are_per_cent: bool


def _gather_wells(
    observations: Observations, family: Family, rows_by_group: Sequence[Int[np.ndarray, " rows"]]
) -> Wells:
    """The wells of some groups, from the positions of each group's rows in the observations."""
    position = np.concatenate(rows_by_group)
    mean = observations.response[position]
    size = observations.size[position]
    is_possible = family.are_possible(mean, size)
    if family.is_counted:
        # An impossible row fails its compound. Harmless values keep it from spoiling any sum.
        size = np.where(is_possible, size, 1.0)
        mean = np.where(is_possible, mean, 0.0) / size
    return Wells(
        group=np.repeat(np.arange(len(rows_by_group)), list(map(len, rows_by_group))),
        position=position,
        dose=observations.dose[position],
        mean=mean,
        size=size,
        spread=observations.spread[position],
        rows=family.independent_responses(size),
        is_possible=is_possible,
    )


def weighted_means(
    wells: Wells, index: Int[np.ndarray, " wells"], count: int
) -> Float[np.ndarray, " indices"]:
    """The mean response of the wells with each index, for at least `count` indices; NaN if none."""
    sums = np.bincount(index, wells.size * wells.mean, count)
    return sums / np.bincount(index, wells.size, count)


def _rescaled(wells: Wells, family: Family, factor: Float[np.ndarray, " wells"]) -> Wells:
    """Multiply the wells' responses by a factor.

    A count keeps its number of events, so its exposure is divided by the factor. The precision of
    an estimate is divided by the factor's square.
    """
    return wells._replace(
        mean=wells.mean * factor,
        size=wells.size / factor**family.size_exponent,
        spread=wells.spread * factor**2,
    )


def _means_and_deviations(
    wells: Wells, stratum: Int[np.ndarray, " wells"], stratum_count: int
) -> tuple[Float[np.ndarray, " strata"], Float[np.ndarray, " strata"]]:
    """The mean and the standard deviation of the wells in each stratum."""
    means = weighted_means(wells, stratum, stratum_count)
    squares = np.bincount(stratum, wells.size * (wells.mean - means[stratum]) ** 2, stratum_count)
    return means, np.sqrt(squares / np.bincount(stratum, wells.size, stratum_count))


def _control_means(
    compounds: Wells,
    compound_stratum: Int[np.ndarray, " wells"],
    controls: Wells,
    control_stratum: Int[np.ndarray, " controls"],
    plate_of_stratum: Sequence[str],
) -> Float[np.ndarray, " strata"]:
    """The control mean of each stratum. Without labelled controls, it is the mean at dose 0.

    Raises:
        CurveDesignError: If a stratum with compounds has no controls, or their mean is near 0.
    """
    stratum_count = len(plate_of_stratum)
    labelled = _means_and_deviations(controls, control_stratum, stratum_count)
    at_zero = (compounds.dose == 0) & compounds.is_possible
    unlabelled = _means_and_deviations(
        compounds.select(at_zero), compound_stratum[at_zero], stratum_count
    )
    means, deviations = np.where(np.isnan(labelled[0]), unlabelled, labelled)
    has_compounds = np.bincount(compound_stratum, minlength=stratum_count) > 0
    if (lacks_controls := has_compounds & np.isnan(means)).any():
        plate = plate_of_stratum[lacks_controls.argmax()]
        raise CurveDesignError(
            f"Plate {plate!r} has compounds and no control wells for them, so their responses "
            "cannot be converted to per cent of control. Add its controls, give their label with "
            "--control, or leave out --plate (plate, from Python)."
        )
    if (is_near_zero := has_compounds & ~(means > deviations)).any():
        first = is_near_zero.argmax()
        raise CurveDesignError(
            f"The controls of plate {plate_of_stratum[first]!r} have the mean {means[first]:.3g} "
            f"and the standard deviation {deviations[first]:.3g}. Per cent of control needs a mean "
            "that is clearly above 0. Give the raw signal, or leave out --plate (plate, from "
            "Python) if the responses are normalised already."
        )
    return means


def _pool_controls(
    controls: Wells,
    control_stratum: Int[np.ndarray, " controls"],
    group: Int[np.ndarray, " pairs"],
    stratum: Int[np.ndarray, " pairs"],
    stratum_count: int,
) -> Wells:
    """Pool into one well the controls of all the strata that each compound is in.

    `group` and `stratum` list each pair of a compound and one of its strata once.
    """

    def sum_by_group(values: Shaped[np.ndarray, " controls"]) -> Float[np.ndarray, " groups"]:
        by_stratum = np.bincount(control_stratum, values, stratum_count)
        return np.bincount(group, by_stratum[stratum])

    size = sum_by_group(controls.size)
    served = np.flatnonzero(size > 0)
    return Wells(
        group=served,
        position=np.full(served.size, -1),
        dose=np.zeros(served.size),
        mean=sum_by_group(controls.size * controls.mean)[served] / size[served],
        size=size[served],
        spread=np.zeros(served.size),
        rows=np.ones(served.size),
        is_possible=sum_by_group(~controls.is_possible)[served] == 0,
    )


def _wells_on_plates(
    compounds: Wells,
    controls: Wells,
    control_set_of_group: Int[np.ndarray, " groups"],
    plate_of_row: Shaped[np.ndarray, " rows"],
    family: Family,
) -> ScreenWells:
    """Give each compound the controls of its own plates, and scale every well by their mean."""
    plates = Distinct.of(plate_of_row)
    plate_count = len(plates.values)
    # These run over the compounds' wells and then the controls.
    control_set = np.append(control_set_of_group[compounds.group], controls.group)
    plate = plates.positions[np.append(compounds.position, controls.position)]
    strata, stratum = np.unique(control_set * plate_count + plate, return_inverse=True)
    compound_stratum, control_stratum = np.split(stratum, [compounds.group.size])
    if not family.has_trials:
        plate_of_stratum = [plates.values[k] for k in strata % plate_count]
        factors = _PER_CENT / _control_means(
            compounds, compound_stratum, controls, control_stratum, plate_of_stratum
        )
        compounds = _rescaled(compounds, family, factors[compound_stratum])
        # Controls that serve no compound are left out, since their mean was not checked.
        is_used = np.isin(control_stratum, compound_stratum)
        control_stratum = control_stratum[is_used]
        controls = _rescaled(controls.select(is_used), family, factors[control_stratum])
    pairs = np.unique(compounds.group * strata.size + compound_stratum)
    group_of_pair, stratum_of_pair = np.divmod(pairs, strata.size)
    pooled = _pool_controls(controls, control_stratum, group_of_pair, stratum_of_pair, strata.size)
    return ScreenWells(compounds, controls, pooled, are_per_cent=not family.has_trials)


def screen_wells(observations: Observations, family: Family) -> ScreenWells:
    """The wells of a screen, as per cent of their plate's control mean if the plates are named.

    Events out of trials are never rescaled.
    """
    compounds = _gather_wells(observations, family, list(observations.groups.values()))
    # Set 0 has only the controls that serve every compound. Each other set has those too.
    control_sets = [
        observations.controls,
        *(np.append(observations.controls, rows) for rows in observations.control_sets),
    ]
    control_set_of_group = np.array(
        [observations.control_set_of.get(name, -1) + 1 for name in observations.groups]
    )
    controls = _gather_wells(observations, family, control_sets)
    if observations.plates is not None:
        return _wells_on_plates(
            compounds, controls, control_set_of_group, observations.plates, family
        )
    # Without plates, each control set is a stratum.
    pooled = _pool_controls(
        controls,
        control_stratum=controls.group,
        group=np.arange(control_set_of_group.size),
        stratum=control_set_of_group,
        stratum_count=len(control_sets),
    )
    return ScreenWells(compounds, controls, pooled, are_per_cent=False)
