"""How much work a search is given, and the check that this fits in memory."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

from .._runtime import sizes
from .._runtime.errors import at_most
from .._runtime.precision import traced
from .._runtime.programs import UNSTORABLE
from .._theory.criterion import peak_count
from .._theory.mesh import coarse_cells, default_cells
from .._theory.task import INTERVAL, Task
from .newton.rounds import Effort
from .newton.start import slot_count

if TYPE_CHECKING:
    from optax import GradientTransformation

# The level of effort with no spare slot or node, which is fastest and enough for most problems.
LEAN = -1
# The number of levels from 0 up.
LEVELS = 3
# A mesh that did not resolve a model gets this many times the cells.
_REFINEMENT = 6
# Up to this p the mesh alone resolves φ^p.
_GENTLE = 8
# Passes over a long list of arms at the first level. Most lists need two or three.
_PASSES = 16
# Past these sizes the arithmetic outweighs what a kernel of its own saves.
_FEW_PARAMETERS = 5
_FEW_DOSES = 64
_FEW_GROUPS = 4


@dataclasses.dataclass(frozen=True)
class OwnOptimiser:
    """A user's optax optimiser. Nothing tells its settings, so its programs are never stored."""

    transformation: "GradientTransformation"

    def __repr__(self) -> str:
        return UNSTORABLE


class Search(NamedTuple):
    """The sizes of the stages before the Newton finish. No steps means no stage.

    Attributes:
        always: Whether they run even if the finish alone certifies.
    """

    particles: int = 64
    swarm_steps: int = 20
    polish_steps: int = 20
    grid: int | None = None
    always: bool = True
    optimiser: OwnOptimiser | None = None


def _peaks_to_refine(task: Task, cells: int, slots: int) -> int:
    return min(max(peak_count(task), (slots + 2) * task.moves_points), cells + 1)


def effort_for(
    task: Task, level: int = 0, cells: int | None = None, least_slots: int = 0
) -> Effort:
    """The sizes of the Newton finish; each `level` above 0 is for problems that beat the last."""
    if level == LEAN:
        cells = cells or coarse_cells(task)
        slots = slot_count(task, 0)
        return Effort(cells, slots, 6, 30, 0, _peaks_to_refine(task, cells, slots))
    spare = 1 + level * (task.most_parameters + 1) * (1 + (task.scenarios > 1))
    slots = max(slot_count(task, spare), least_slots)
    cells = cells or default_cells(task)
    return Effort(
        cells=cells,
        slots=slots,
        rounds=(80 if task.limited else 16) * (1 + 2 * level),
        steps=(180 if task.has_many_scenarios else 60) * (1 + level),
        crowds=peak_count(task),
        peaks=_peaks_to_refine(task, cells, slots),
        passes=_PASSES * (1 + level) if task.has_long_lists else 1,
    )


def finer(cells: int) -> int:
    """The cells for another attempt, after one with so many."""
    return min(_REFINEMENT * cells, sizes.MESH)


def is_light(task: Task) -> bool:
    """Whether a task is small and plain arithmetic, so that the lean level suits it."""
    small = (
        task.most_parameters <= _FEW_PARAMETERS
        and max(task.lengths) <= _FEW_DOSES
        and task.groups <= _FEW_GROUPS
        and (task.measure is None or task.measure.points.size <= _FEW_DOSES)
    )
    gentle = (
        task.supremum
        or task.measure is not None
        or (not traced(task.softness) and task.softness >= 1 / _GENTLE)
    )
    alone = task.scenarios == 1 and not task.maximin
    return bool(small and gentle and alone) and task.is_arithmetic


def is_plain(task: Task) -> bool:
    """Whether a task is light and has no option, so that even one solve gets its own kernel."""
    options = task.shared or task.common or task.free_allocation or task.observed or task.measure
    return not options and task.groups <= 2 and set(task.kinds) == {INTERVAL} and is_light(task)


def working_entries(task: Task, effort: Effort) -> int:
    """About how many numbers one solve holds at a time."""
    doses = max(effort.cells, *task.lengths)
    sides = task.sides.size
    atoms = 4 * task.most_parameters if task.supremum else 200 * task.most_parameters
    if task.measure is not None:
        atoms = task.measure.points.size
    elif not task.supremum:
        atoms = max(atoms, effort.cells)
    unknowns = 2 * effort.slots * task.groups // task.blocks
    square = task.width**2
    of_scenario = max(
        doses * task.width * 2 * (task.groups * task.rank + sides),
        (atoms + square) * (unknowns * sides + square // 8) * 4,
    )
    arms = 0 if task.arms is None else sum(task.arms.of_group(k).count for k in range(task.groups))
    return max(task.scenarios * of_scenario, arms)


def check_size(task: Task, effort: Effort) -> None:
    """Refuse sizes that are each allowed but together would exhaust the memory."""
    at_most(
        "Scenarios times contrasts times parameters times doses, as entries in memory,",
        working_entries(task, effort),
        sizes.WORKSPACE_OF_SCENARIOS if task.scenarios > sizes.SCENARIOS else sizes.WORKSPACE,
    )
