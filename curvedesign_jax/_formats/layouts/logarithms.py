"""Doses that are given as their logarithms."""

import math
import re
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import CurveDesignError, brief

_BASES = {"10": 10.0, "2": 2.0, "e": math.e, "-10": -10.0}
_HEADING = re.compile(
    r"(?P<minus>(?:^|[\s(\[])[-\N{MINUS SIGN}]\s*|\bneg(?:ative)?[\s_.]*)?"
    r"(?:(?<![a-z])|(?<=dose)|(?<=conc)|(?<=neg))"
    r"(?:log(?:arithm)?[\s_.]?(?P<base>10|2|e(?![a-z]))?|(?P<short>ln|lg))"
    r"(?![0-9])(?=$|[^a-z]|dos|conc|dil|[cdmx](?![a-z])|"
    r"[nu\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]m)"
)
_NEGATIVE = re.compile(r"p(?:[IE]C50|Conc\w*|C|\[.*\])|p[\s_](?i:conc\w*|dose)")
# No assay spans more decades than this, or has a concentration of more.
_LARGEST_LOG = 30


def checked_base(log_dose: Any) -> float | None:
    """The user's `log_dose` as a base, which is negative for -log; 0 for none."""
    if log_dose is None:
        return None
    text = str(log_dose).strip().lower().removesuffix(".0")
    if text in ("false", "no", "none", "0"):
        return 0.0
    if text not in _BASES and log_dose != math.e:
        raise CurveDesignError(
            f'log_dose must be 10, 2, "e", -10 for -log10, or False, not {brief(log_dose)}.'
        )
    return _BASES.get(text, math.e)


def base_in(heading: str) -> float:
    """The base that a heading such as `log[agonist] M` names; 0 if it names none."""
    if _NEGATIVE.fullmatch(heading.strip()):
        return -10.0
    text = heading.casefold().translate(str.maketrans("₀₁₂", "012"))
    if (match := _HEADING.search(text)) is None:
        return 0.0
    base = math.e if match["short"] == "ln" else _BASES[match["base"] or "10"]
    return -base if match["minus"] else base


def name_of_base(base: float) -> str:
    """The logarithm as people write it: log10, ln or -log10."""
    name = "ln" if abs(base) == math.e else f"log{abs(base):g}"
    return f"-{name}" if base < 0 else name


def concentrations(logs: Float[np.ndarray, " rows"], base: float) -> Float[np.ndarray, " rows"]:
    """The doses themselves. A control, whose logarithm is written as infinite, has 0."""
    decades = np.where(np.isinf(logs), -np.inf, logs * np.sign(base) * math.log10(abs(base)))
    if (largest := np.abs(decades[np.isfinite(decades)]).max(initial=0)) > _LARGEST_LOG:
        raise CurveDesignError(
            f"The doses are taken as {name_of_base(base)} of a concentration, and one is "
            f"{largest:.0f} decades from 1. If they are no logarithms, give --log-dose false."
        )
    return 10**decades


def check_zero(logs: Float[np.ndarray, " rows"], base: float) -> None:
    """Refuse a 0 far from the other logarithms, which more likely stands for the control."""
    others = np.unique(logs[np.isfinite(logs) & (logs != 0)])
    if not (logs == 0).any() or others.size < 3 or others[0] < 0 < others[-1]:
        return
    if np.abs(others).min() > 2.01 * np.diff(others).max():
        raise CurveDesignError(
            f"The doses are taken as {name_of_base(base)} of a concentration, so a dose of 0 would "
            "be a concentration of 1, far from the others. If it is the control, write vehicle in "
            "its place."
        )


def look_like_logarithms(doses: Float[np.ndarray, " rows"], *, suspected: bool) -> bool:
    """Whether doses are below 0, or rise by equal steps as the logarithms of dilutions do.

    Plain doses may rise by equal steps too. So the step must be that of a usual dilution, such as
    0.477 for threefold, unless they are `suspected` for another reason.
    """
    distinct = np.unique(doses[np.isfinite(doses)])
    if distinct.size and distinct[0] < 0:
        return True
    if distinct.size < 5 or distinct[-1] > 12:
        return False
    steps = np.diff(distinct[1:] if distinct[0] == 0 else distinct)
    if np.ptp(steps) > 0.12 * steps.mean():
        return False
    usual = np.isclose(steps.mean(), np.log10([2, 3, 4, 5]), 0, 0.004).any()
    return bool(suspected or (usual and (np.abs(distinct - distinct.round(1)) > 1e-9).any()))
