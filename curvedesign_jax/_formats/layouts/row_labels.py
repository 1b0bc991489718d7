"""Finding the rows of a table that the labels of a matrix stand for."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..._runtime.errors import CurveDesignError
from ..files.cells import read_number

_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")
# A label that is one of a row's texts outweighs any number of parts of a label.
_WHOLE_LABEL = 1e6
# A longer word counts for a little more, as non-EU does beside EU, as does one that stands apart.
# So does an earlier number, as a dose does beside the number of a row.
_A_LITTLE = 1e-3


def _likeness(label: str, texts: Sequence[str]) -> float:
    """How much of a row's texts a label holds, as `regionEU:dose10` holds `EU` and `10.0`."""
    rest = label.strip().casefold()
    texts = [text.strip().casefold() for text in texts if text.strip()]
    score = _WHOLE_LABEL * (rest in texts)
    values = {text: np.array(read_number(text).value, float).item() for text in texts}
    for word in sorted((text for text in values if np.isnan(values[text])), key=len, reverse=True):
        if word in rest:
            apart = rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"
            rest, stands_apart = re.subn(apart, " ", rest, count=1)
            rest = rest if stands_apart else rest.replace(word, " ", 1)
            score += 1 + _A_LITTLE * (len(word) + stands_apart / 2)
    numbers = [float(each) for each in _NUMBER.findall(rest)]
    for place, text in enumerate(texts):
        if abs(values[text]) in numbers:
            numbers.remove(abs(values[text]))
            score += 1 - _A_LITTLE * place
    return score


def only_count(labels: Sequence[str]) -> bool:
    """Whether labels are numbered from 0 or 1, as in V1, V2, V3, and say nothing else."""
    stem = labels[0].rstrip("0123456789")
    counted = [f"{stem}{k}" for k in range(len(labels) + 1)]
    return list(labels) in (counted[1:], counted[:-1])


def rows_named_by(
    labels: Sequence[str], row_texts: Sequence[Sequence[str]], notes: list[str]
) -> Int[np.ndarray, " labels"]:
    """The row that each label names. Labels that name none stand for the rows in their order.

    Args:
        labels: Those of a covariance matrix.
        row_texts: For each row, the texts by which it may be known, its group and dose first.
        notes: Gets a sentence if the order is not the rows', or if the labels cannot confirm it.
    """
    in_order = np.arange(len(labels))
    scores = np.array([[_likeness(label, texts) for texts in row_texts] for label in labels])
    are_names = (scores >= _WHOLE_LABEL).any(1).all() and not labels[0].isdigit()
    if only_count(labels) and not are_names:
        return in_order
    is_best = scores == scores.max(1, keepdims=True)
    if (is_best.sum(0) == 1).all() and (is_best.sum(1) == 1).all():
        found = is_best.argmax(1)
        if (found != in_order).any():
            notes.append(
                "The covariance is in another order than the rows, and is matched by its labels."
            )
        return found
    if not (fits := is_best.diagonal()).all():
        wrong = int(fits.argmin())
        raise CurveDesignError(
            f"The labels of covariance do not name each estimate once, and are not in their order: "
            f"number {wrong + 1} is {labels[wrong]!r}, and that estimate is "
            f"{' '.join(row_texts[wrong])!r}. Label each with its group and dose, or remove the "
            "labels and keep the order of the rows."
        )
    notes.append(
        f"The labels of the covariance, such as {labels[0]!r}, do not name the estimates. So it is "
        "taken to be in the order of their rows."
    )
    return in_order
