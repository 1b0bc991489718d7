"""The arms that a group may get, numbered, so that the solver can treat them as a list of doses.

No list is stored. An arm is worked out from its number: first its *run*, which is the values of the
variables that are not visited, and then its visits, in the order of `itertools.combinations`.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._problem.arms import ArmForm, Coordinates, GivenPoints, arm_count
from .._problem.points import Points
from .._runtime.values import Numbers, namespace, static

Index = Int[Numbers, "*arms"]
# Up to this length, comparing with every entry of a table is faster than a binary search.
_SHORT_TABLE = 64


@functools.lru_cache
def _binomials(visits: int, length: int) -> Int[np.ndarray, "visits+1 length+1"]:
    """C(i, j) in row j and column i. Those too large for an arm's number are cut off."""
    most = np.iinfo(np.int32).max
    rows = [[min(math.comb(i, j), most) for i in range(length + 1)] for j in range(visits + 1)]
    return np.array(rows, np.int32)


def _entry(table: Numbers, index: Index) -> Numbers:
    return namespace(table, index).take(table, index, mode="clip")


def _last_not_above(table: Int[np.ndarray, " entries"], values: Index) -> Index:
    """For each value, the position of the last entry of a rising table that does not exceed it."""
    if namespace(values) is np:
        return np.searchsorted(table, values, "right") - 1
    method = "compare_all" if table.size <= _SHORT_TABLE else "scan_unrolled"
    return jnp.searchsorted(table[1:], values, "right", method=method)


class _Runs(NamedTuple):
    """The runs of listed rows: each one's length, first row and first arm."""

    lengths: Int[np.ndarray, " runs"]
    first_rows: Int[np.ndarray, " runs"]
    first_arms: Int[np.ndarray, " runs"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ListedArms:
    """Every choice of some visits from listed points.

    Attributes:
        listed: The points. A plain dose list is the one axis of a grid.
    """

    listed: Points
    form: ArmForm = static()

    @classmethod
    def of(cls, form: ArmForm, doses: GivenPoints) -> "ListedArms":
        """The arms of a problem's list."""
        return cls(doses if isinstance(doses, Points) else Points(("t",), (doses,), True), form)

    @property
    def count(self) -> int:
        """The number of arms."""
        return arm_count(self.form, self.listed)

    @property
    def visits(self) -> int:
        """The visits of each arm."""
        return self.form.visits

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.listed.columns))

    @property
    def _stride(self) -> int:
        """How far apart two points of a grid are that are neighbours in the visited variable."""
        return math.prod(self._shape[(self.form.visited or 0) + 1 :])

    def _runs(self) -> _Runs:
        lengths = np.array(self.listed.runs, np.int32)
        arms = _binomials(self.visits, int(lengths.max()))[-1, lengths]
        return _Runs(lengths, *(np.cumsum(x, dtype=np.int32) - x for x in (lengths, arms)))

    def points(self, positions: Index) -> Float[Numbers, "*arms variables"]:
        """The listed points at some positions."""
        columns = self.listed.columns
        places = [positions] * len(columns)
        if self.listed.crossed:
            shape = self._shape
            places = [positions // math.prod(shape[k + 1 :]) % shape[k] for k in range(len(shape))]
        values = list(map(_entry, columns, places))
        return namespace(values).stack(values, -1)

    def _combination(self, rank: Index, length: Index | int, longest: int) -> list[Index]:
        """The visits with this rank among all that a run of this length has, as places in it."""
        binomials = _binomials(self.visits, longest)
        # Counted from the end, the rank is a sum of one binomial coefficient for each visit.
        rest = _entry(binomials[-1], length) - 1 - rank
        places = []
        for row in binomials[:1:-1]:
            from_end = _last_not_above(row[:-1], rest)
            rest -= _entry(row, from_end)
            places.append(length - 1 - from_end)
        return [*places, length - 1 - rest]

    def positions(self, numbers: Index) -> list[Index]:
        """For each visit, the position among the listed points that some arms have."""
        if self.visits == 1:
            return [numbers]
        if self.listed.crossed:
            length, stride = self._shape[self.form.visited or 0], self._stride
            run, rank = divmod(numbers, math.comb(length, self.visits))
            first = run // stride * stride * length + run % stride
            return [first + place * stride for place in self._combination(rank, length, length)]
        lengths, first_rows, first_arms = self._runs()
        run = _last_not_above(first_arms, numbers)
        rank = numbers - _entry(first_arms, run)
        places = self._combination(rank, _entry(lengths, run), int(lengths.max()))
        return [_entry(first_rows, run) + place for place in places]

    def at(self, numbers: Index) -> Float[Numbers, "*arms visits variables"]:
        """The arms with some numbers."""
        return self.points(namespace(numbers).stack(self.positions(numbers), -1))

    def _position_of(self, point: Float[np.ndarray, " variables"]) -> int | None:
        matches = [column == x for column, x in zip(self.listed.columns, point, strict=True)]
        if not self.listed.crossed:
            matches = [np.all(matches, 0)]
        if not all(each.any() for each in matches):
            return None
        return int(np.ravel_multi_index([x.argmax() for x in matches], tuple(map(len, matches))))

    def number_of(self, arm: Float[np.ndarray, "visits variables"]) -> int | None:
        """The number of an arm, or None if it is not listed. Nothing may be traced."""
        found = {self._position_of(point) for point in arm}
        if None in found or len(found) != self.visits:
            return None
        positions = np.sort(np.array(list(found)))
        if self.visits == 1:
            return int(positions[0])
        if self.listed.crossed:
            length, stride = self._shape[self.form.visited or 0], self._stride
            places = positions // stride % length
            run = positions[0] // (stride * length) * stride + positions[0] % stride
            first_arm = run * math.comb(length, self.visits)
        else:
            runs = self._runs()
            length, first_row, first_arm = np.array(runs)[:, _last_not_above(runs[1], positions[0])]
            places = positions - first_row
        later = sum(math.comb(length - 1 - x, self.visits - k) for k, x in enumerate(places))
        return int(first_arm + math.comb(length, self.visits) - 1 - later)

    def sample(self, size: int) -> Int[np.ndarray, " size"]:
        """The numbers of some different arms: a coarse grid with its corners, and random ones."""
        shape = self._shape if self.listed.crossed and self.visits == 1 else (self.count,)
        return _sample(shape, size)


@functools.lru_cache
def _sample(shape: tuple[int, ...], size: int) -> Int[np.ndarray, " size"]:
    varied = sum(length > 1 for length in shape)
    count = int((size / 2) ** (1 / varied))
    axes = [np.unique(np.linspace(0, length - 1, count).round().astype(int)) for length in shape]
    grid = np.ravel_multi_index(np.ix_(*axes), shape).ravel()
    others = np.random.default_rng(0).choice(math.prod(shape), size, replace=False)
    return np.sort(np.r_[grid, others[~np.isin(others, grid)]][:size])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GivenArms:
    """The arms of a fixed design, numbered in its order."""

    arms: Coordinates

    @property
    def count(self) -> int:
        """The number of arms."""
        return len(self.arms)

    @property
    def visits(self) -> int:
        """The visits of each arm."""
        return self.arms.shape[1]

    def at(self, numbers: Index) -> Float[Numbers, "*arms visits variables"]:
        """The arms with some numbers."""
        return namespace(self, numbers).take(self.arms, numbers, 0, mode="clip")

    def number_of(self, arm: Float[np.ndarray, "visits variables"]) -> int | None:
        """The number of an arm, or None if it is not one of these. Nothing may be traced."""
        wanted = set(map(tuple, arm))
        return next((k for k, own in enumerate(self.arms) if set(map(tuple, own)) == wanted), None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arms:
    """What the numbers in a task's lists and measure stand for.

    Attributes:
        lists: The different lists of arms.
        compared: The points of comparison, if there are several variables.
        list_by_group: Which of `lists` each group has.
        are_long: For each group, whether the task's list is only a working set of its arms.
    """

    lists: tuple[ListedArms | GivenArms, ...]
    compared: Float[Numbers, "points variables"] | None
    form: ArmForm = static()
    list_by_group: tuple[int, ...] = static()
    are_long: tuple[bool, ...] = static()

    @property
    def rank(self) -> int:
        """The most visits that any group's arms have."""
        return max(each.visits for each in self.lists)

    def of_group(self, group: int) -> ListedArms | GivenArms:
        """A group's list."""
        return self.lists[self.list_by_group[group]]

    def at(self, group: int, numbers: Float[Numbers, "*arms"]) -> Float[Numbers, "*arms visits v"]:
        """A group's arms, for numbers as a task holds them."""
        xp = namespace(numbers)
        return self.of_group(group).at(xp.nan_to_num(numbers).round().astype(np.int32))

    def with_designs(self, designs: Float[Numbers, "groups arms visits variables"]) -> "Arms":
        """The same study, in which each group has only some given arms."""
        count = len(designs)
        lists = tuple(GivenArms(designs[k]) for k in range(count))
        return Arms(lists, self.compared, self.form, tuple(range(count)), (False,) * count)
