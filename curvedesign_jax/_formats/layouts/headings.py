"""What the headings of a wide table say: each column's group, and any statistic that it holds."""

import collections
import re
from collections.abc import Sequence

from ..._runtime.errors import CurveDesignError

# The words that mark a replicate. Prism calls its replicates Y1, Y2 and so on.
REPLICATE_WORD = r"(?:rep(?:licate)?|well|y)"
# A heading that ends in a number, such as A_1, A (2), A well 3 or Arep4.
_NUMBERED = re.compile(
    rf"(?P<name>.*?)(?:[\s_.:#(-]+(?P<word>{REPLICATE_WORD})|(?P<attached>rep(?:licate)?))?"
    r"[\s_.:#(-]*(?P<number>[0-9]+)\)?",
    re.IGNORECASE,
)
_STATISTICS = {
    "mean": r"mean|average|avg|ave",
    "sd": r"sd|std?[\s_.]*(?:dev)?|standard[\s_.]deviation",
    "se": r"sem?|std[\s_.]*err(?:or)?|standard[\s_.]error",
    "n": r"n|count",
    "other": r"%?\s*(?:cv|rsd)\s*(?:%|\(%\))?|median|var(?:iance)?",
}
_WORD_GAP = r"[\s_.:(-]"
_HEADINGS_IN_MESSAGE = 6


def split_statistic(heading: str) -> tuple[str, str | None]:
    """Split a heading such as `A mean` into the name and the statistic, which may be None."""
    for statistic, words in _STATISTICS.items():
        patterns = [rf"(?:(.*?){_WORD_GAP}+)??(?:{words})\)?"]
        # Only "mean" may come first, since a group may well be called "N terminal" or "SD rats".
        if statistic == "mean":
            patterns.append(rf"(?:{words})(?:\sof)?{_WORD_GAP}+(.*?)\)?")
        for pattern in patterns:
            if match := re.fullmatch(pattern, heading.strip(), re.IGNORECASE):
                return match[1] or "", statistic
    return heading, None


def without_replicate_number(heading: str) -> str:
    """Remove a replicate's number: `A_1` gives `A`, and `rep1` gives the default name `data`."""
    match = _NUMBERED.fullmatch(heading)
    return (match["name"] or "data") if match else heading


def are_numbered_replicates(headings: Sequence[str]) -> bool:
    """Whether there are several headings, and they differ only in the number at their end."""
    names = {without_replicate_number(heading).casefold() for heading in headings}
    return all(map(_NUMBERED.fullmatch, headings)) and len(headings) > 1 and len(names) == 1


def _count_from_start(numbers: list[int]) -> bool:
    """Whether there are several numbers, and in some order they count up from 0 or 1."""
    start = min(*numbers, 1)
    return len(numbers) > 1 and sorted(numbers) == list(range(start, start + len(numbers)))


def groups_of(headings: list[str], layout: str | None, wanted: Sequence[str]) -> list[str]:
    """Decide whether numbered headings are groups or replicates, and return each column's group.

    Args:
        headings: The distinct headings of the columns of responses.
        layout: The option `wide`, which settles the question if it is given.
        wanted: The groups that the user asked for, whose names may settle it too.
    """
    if layout == "groups":
        return headings
    matches = [_NUMBERED.fullmatch(heading) for heading in headings]
    names = [without_replicate_number(heading) for heading in headings]
    numbers = collections.defaultdict(list)
    for name, match in zip(names, matches, strict=True):
        numbers[name.casefold()].append(int(match["number"]) if match else 0)
    asked = {name.casefold() for name in wanted}
    if layout == "replicates" or (asked and asked <= set(numbers)):
        return names
    is_series = [_count_from_start(each) for each in numbers.values()]
    if not any(is_series) or (asked and asked <= {heading.casefold() for heading in headings}):
        return headings
    all_say_replicate = all(match and (match["word"] or match["attached"]) for match in matches)
    if all_say_replicate or (all(is_series) and len(is_series) > 1):
        return names
    raise CurveDesignError(
        f"The columns {', '.join(headings[:_HEADINGS_IN_MESSAGE])} may each be a group, or be "
        "numbered replicates of fewer groups. Give --wide groups or --wide replicates."
    )
