"""What a wide table's headings say: each column's group, and whether it is a summary."""

import collections
import re
from collections.abc import Sequence

from ..._runtime.errors import CurveDesignError

REPLICATE = r"(?:rep(?:licate)?|well|y)"
_NUMBERED = re.compile(
    rf"(.*?)(?:[\s_.:#(-]+({REPLICATE})|(rep(?:licate)?))?[\s_.:#(-]*([0-9]+)\)?", re.IGNORECASE
)
_STATISTICS = {
    "mean": r"mean|average|avg|ave",
    "sd": r"sd|std?[\s_.]*(?:dev)?|standard[\s_.]deviation",
    "se": r"sem?|std[\s_.]*err(?:or)?|standard[\s_.]error",
    "n": r"n|count",
    "other": r"%?\s*(?:cv|rsd)\s*(?:%|\(%\))?|median|var(?:iance)?",
}
_GAP = r"[\s_.:(-]"


def statistic_in(heading: str) -> tuple[str, str | None]:
    """A heading without the summary that it names, as `A mean` does, and the kind of that."""
    for kind, words in _STATISTICS.items():
        after = rf"(?:(.*?){_GAP}+)??(?:{words})\)?"
        # A group may well be called "N terminal" or "SD rats".
        before = rf"(?:{words})(?:\sof)?{_GAP}+(.*?)\)?" if kind == "mean" else after
        for pattern in (after, before):
            if match := re.fullmatch(pattern, heading.strip(), re.IGNORECASE):
                return match[1] or "", kind
    return heading, None


def stem_of(heading: str) -> str:
    """A heading without the number of a replicate."""
    match = _NUMBERED.fullmatch(heading)
    return (match[1] or "data") if match else heading


def are_numbered(headings: Sequence[str]) -> bool:
    """Whether the headings are those of several replicates of one thing."""
    numbered = all(map(_NUMBERED.fullmatch, headings))
    return numbered and len(headings) > 1 and len({stem_of(x).casefold() for x in headings}) == 1


def groups_of(headings: list[str], layout: str | None, wanted: Sequence[str]) -> list[str]:
    """The group of each column: its own heading, or that without the number of a replicate."""
    found = [_NUMBERED.fullmatch(name) for name in headings]
    stems = [stem_of(name) for name in headings]
    asked = {name.casefold() for name in wanted}
    numbers = collections.defaultdict(list)
    for stem, match in zip(stems, found, strict=True):
        numbers[stem.casefold()].append(int(match[4]) if match else 0)
    if layout == "groups":
        return headings
    if layout == "replicates" or (asked and asked <= set(numbers)):
        return stems
    series = [
        len(own) > 1 and own == list(range(min(own[0], 1), min(own[0], 1) + len(own)))
        for own in map(sorted, numbers.values())
    ]
    if not any(series) or (asked and asked <= {name.casefold() for name in headings}):
        return headings
    marked = all(match and (match[2] or match[3]) for match in found)
    if marked or (all(series) and len(series) > 1):
        return stems
    raise CurveDesignError(
        f"The columns {', '.join(headings[:6])} may each be a group, or be numbered replicates of "
        "fewer groups. Give --wide groups or --wide replicates."
    )
