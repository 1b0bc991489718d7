"""The error that input can cause, and help in wording it."""

import difflib
from collections.abc import Iterable


class CurveDesignError(ValueError):
    """The error for input that cannot be used. Its message names the cause and what to change.

    It is a subclass of `ValueError`.

    Examples:
        >>> try:
        ...     cd.Design([0, 0.5, 1], weights=[0.5, 0.5])
        ... except cd.CurveDesignError as error:
        ...     print(error)
        There are 3 points and 2 weights. Give one for each point.
    """


def unknown(kind: str, name: object, valid: Iterable[str]) -> CurveDesignError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = [str(each) for each in valid]
    lowered = {each.lower(): each for each in names}
    near = difflib.get_close_matches(str(name).lower()[:100], lowered, n=1, cutoff=0.5)
    hint = f" Did you mean {lowered[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return CurveDesignError(f"Unknown {kind} {brief(name)}.{hint} Choose from: {listed}.")


def brief(value: object) -> str:
    """A value's repr, short enough for a message."""
    text = repr(value.tolist() if hasattr(value, "tolist") else value)
    return text if len(text) <= 80 else text[:77] + "..."


def at_most(what: str, count: float, limit: int) -> None:
    """Refuse a size past its limit, before any work is spent on it."""
    if count > limit:
        raise CurveDesignError(f"{what} is {count:,}, and the limit is {limit:,}. Use fewer.")
