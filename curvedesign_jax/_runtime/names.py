"""Matching the names that people type: an exact match wins, and a doubtful one is refused."""

import re
import unicodedata
from collections.abc import Sequence

from .errors import CurveDesignError


class AmbiguousError(CurveDesignError):
    """What was given can be read in more than one way."""


def plain(name: object) -> str:
    """A name without its case, its spaces and the dots that R puts for them.

    A gap between two digits stays, since 2.5 is not 25.
    """
    text = unicodedata.normalize("NFC", str(name)).casefold()
    return re.sub(r"(?<=\d)([\s._]+)(?=\d)|[\s._]", lambda gap: "." if gap[1] else "", text)


def matches(name: object, known: Sequence[str]) -> list[int]:
    """The positions of the known names that fit best: exactly, in another case, or as `plain`."""
    for form in (str.strip, lambda text: text.strip().casefold(), plain):
        wanted = form(str(name))
        if found := [k for k, each in enumerate(known) if form(each) == wanted]:
            return found
    return []


def meant(name: object, known: Sequence[str]) -> str | None:
    """The known name that `name` stands for; None if there is none."""
    found = [known[k] for k in matches(name, known)]
    if len(found) > 1:
        raise AmbiguousError(
            f"{str(name)!r} may mean {found[0]!r} or {found[1]!r}. Write one of them exactly."
        )
    return found[0] if found else None


def order_by_name(listed: Sequence[str], groups: Sequence[str], what: str) -> list[int]:
    """Where each of a study's groups is among the `listed` names, which must be the same ones."""
    found = [meant(name, groups) for name in listed]
    if sorted(map(str, found)) != sorted(groups):
        raise CurveDesignError(
            f"{what} has the groups {', '.join(listed)}, and the study has {', '.join(groups)}. "
            "Give them the same names."
        )
    return [found.index(name) for name in groups]
