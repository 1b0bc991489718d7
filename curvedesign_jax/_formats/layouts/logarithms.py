"""Doses that are given as logarithms.

Throughout, a negative base stands for minus the logarithm, and the base 0 for plain doses.
"""

import math
import re

import numpy as np

from ..._runtime.errors import CurveDesignError, brief
from ..aliases import NumberColumn

_BASES = {"10": 10.0, "2": 2.0, "e": math.e, "-10": -10.0}
# Headings such as log10 conc, -log(M), LogDose or ln dose, but not analog or logistic.
_LOG_HEADING = re.compile(
    r"(?P<minus>(?:^|[\s(\[])[-\N{MINUS SIGN}]\s*|\bneg(?:ative)?[\s_.]*)?"
    r"(?:(?<![a-z])|(?<=dose)|(?<=conc)|(?<=neg))"
    r"(?:log(?:arithm)?[\s_.]?(?P<base>10|2|e(?![a-z]))?|(?P<short>ln|lg))"
    r"(?![0-9])(?=$|[^a-z]|dos|conc|dil|[cdmx](?![a-z])|"
    r"[nu\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]m)"
)
# Headings such as pIC50, in which p means -log10, as in pH.
_P_HEADING = re.compile(r"p(?:[IE]C50|Conc\w*|C|\[.*\])|p[\s_](?i:conc\w*|dose)")
# No concentration is more decades than this away from 1, in any unit.
_MAX_DECADES = 30
# A 0 belongs to a series of logarithms if it is within two steps of them, allowing for rounding.
_MAX_STEPS_TO_ZERO = 2.01
# Fewer doses than this may be equally spaced by chance.
_MIN_DOSES_IN_SERIES = 5
# The log10 of a concentration is not larger, even for picomolar doses given as -log10.
_LARGEST_USUAL_LOG = 12
# Logarithms that were rounded to two decimals have steps that vary by up to this fraction.
_STEP_VARIATION = 0.12
_USUAL_DILUTION_FACTORS = (2, 3, 4, 5)
# The mean step of rounded logarithms is this close to the logarithm of the dilution factor.
_STEP_TOLERANCE = 0.004
# A number that rounding changes by less than this differs only by floating-point error.
_FLOAT_ERROR = 1e-9


def checked_base(log_dose: object) -> float | None:
    """Convert the user's option `log_dose` to a base. None leaves it to the heading."""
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
    """The base of the logarithm in a heading such as `log[agonist] M`; 0 if there is none."""
    if _P_HEADING.fullmatch(heading.strip()):
        return -10.0
    text = heading.casefold().translate(str.maketrans("₀₁₂", "012"))
    if (match := _LOG_HEADING.search(text)) is None:
        return 0.0
    base = math.e if match["short"] == "ln" else _BASES[match["base"] or "10"]
    return -base if match["minus"] else base


def name_of_base(base: float) -> str:
    """The usual name of the logarithm to a base, such as log10, ln or -log10."""
    name = "ln" if abs(base) == math.e else f"log{abs(base):g}"
    return f"-{name}" if base < 0 else name


def concentrations(logs: NumberColumn, base: float) -> NumberColumn:
    """Convert logarithms to concentrations. An infinite logarithm marks a control, and gives 0."""
    decades = np.where(np.isinf(logs), -np.inf, logs * np.sign(base) * math.log10(abs(base)))
    if (largest := np.abs(decades[np.isfinite(decades)]).max(initial=0)) > _MAX_DECADES:
        raise CurveDesignError(
            f"The doses are taken as {name_of_base(base)} of a concentration, and one is "
            f"{largest:.0f} decades from 1. If they are not logarithms, give --log-dose false."
        )
    return 10**decades


def check_zero(logs: NumberColumn, base: float) -> None:
    """Refuse a 0 far from the other logarithms, which more likely stands for the control."""
    others = np.unique(logs[np.isfinite(logs) & (logs != 0)])
    if not (logs == 0).any() or others.size < 3 or others[0] < 0 < others[-1]:
        return
    if np.abs(others).min() > _MAX_STEPS_TO_ZERO * np.diff(others).max():
        raise CurveDesignError(
            f"The doses are taken as {name_of_base(base)} of a concentration, so a dose of 0 would "
            "be a concentration of 1, far from the others. If it is the control, write vehicle in "
            "its place."
        )


def look_like_logarithms(doses: NumberColumn, *, suspected: bool) -> bool:
    """Whether doses are negative, or rise in equal steps as the logarithms of dilutions do.

    Plain doses may rise in equal steps too. So the step must be that of a usual dilution, such as
    0.477 for threefold, unless logarithms are already `suspected` for another reason.
    """
    distinct = np.unique(doses[np.isfinite(doses)])
    if distinct.size and distinct[0] < 0:
        return True
    if distinct.size < _MIN_DOSES_IN_SERIES or distinct[-1] > _LARGEST_USUAL_LOG:
        return False
    steps = np.diff(distinct[1:] if distinct[0] == 0 else distinct)
    if np.ptp(steps) > _STEP_VARIATION * steps.mean():
        return False
    usual_steps = np.log10(_USUAL_DILUTION_FACTORS)
    has_usual_step = np.isclose(steps.mean(), usual_steps, rtol=0, atol=_STEP_TOLERANCE).any()
    # 0.3, 0.6, 0.9 are as likely to be plain doses as the logarithms of a twofold series.
    has_two_decimals = (np.abs(distinct - distinct.round(1)) > _FLOAT_ERROR).any()
    return bool(suspected or (has_usual_step and has_two_decimals))
