"""Building the `Check` record that reports on one assumption."""

from ..records import Check

# A check fails below this p-value. An analysis makes up to four, so few ideal data fail any.
SIGNIFICANCE_LEVEL = 0.01

NOT_ASSUMED_WITH_UNITS = (
    "Not assumed: the standard errors come from the differences between the experimental units."
)


def check_record(
    name: str, *, held: bool | None, p_value: float | None = None, finding: str = ""
) -> Check:
    """The record of a check. `held` is None if the assumption was not tested."""
    return {"name": name, "p_value": p_value, "held": held, "finding": finding}


def check_by_p_value(name: str, p_value: float | None, finding_if_failed: str) -> Check:
    """The record of a check that holds if its p-value is at least `SIGNIFICANCE_LEVEL`."""
    held = bool(p_value is not None and p_value >= SIGNIFICANCE_LEVEL)
    return check_record(name, held=held, p_value=p_value, finding="" if held else finding_if_failed)
