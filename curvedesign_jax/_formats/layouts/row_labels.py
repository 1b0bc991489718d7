"""Matching the labels of a covariance matrix to the rows of a table of estimates."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..._runtime.errors import CurveDesignError
from ..files.cells import parse_number

_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")
# A label that equals one of a row's texts outweighs any number of partial matches, at 1 each.
_EXACT_MATCH_SCORE = 1e6
# Decides between partial matches, and is too small to outweigh one.
_TIE_BREAK = 1e-3


def _match_score(label: str, texts: Sequence[str]) -> float:
    """Count the texts of a row that a label contains, as `regionEU:dose10` has `EU` and `10.0`.

    Ties go to the longer word, so that non-EU beats EU, and to a word that stands alone. Among
    numbers they go to the earlier text, so that the dose beats the row's number.
    """
    unmatched = label.strip().casefold()
    texts = [text.strip().casefold() for text in texts if text.strip()]
    score = _EXACT_MATCH_SCORE * (unmatched in texts)
    # A text that is not a number gets NaN.
    values = {text: np.array(parse_number(text).value, float).item() for text in texts}
    words = [text for text, value in values.items() if np.isnan(value)]
    for word in sorted(words, key=len, reverse=True):
        if word in unmatched:
            whole_word = rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"
            unmatched, stands_alone = re.subn(whole_word, " ", unmatched, count=1)
            if not stands_alone:
                unmatched = unmatched.replace(word, " ", 1)
            score += 1 + _TIE_BREAK * (len(word) + stands_alone / 2)
    numbers = [float(digits) for digits in _NUMBER.findall(unmatched)]
    for position, text in enumerate(texts):
        if abs(values[text]) in numbers:
            numbers.remove(abs(values[text]))
            score += 1 - _TIE_BREAK * position
    return score


def are_serial_numbers(labels: Sequence[str]) -> bool:
    """Whether labels merely count from 0 or 1, as V1, V2, V3 do."""
    prefix = labels[0].rstrip("0123456789")
    counted = [f"{prefix}{k}" for k in range(len(labels) + 1)]
    return list(labels) in (counted[1:], counted[:-1])


def match_labels_to_rows(
    labels: Sequence[str], row_texts: Sequence[Sequence[str]], notes: list[str]
) -> Int[np.ndarray, " labels"]:
    """Find the row that each label names. Labels that name no rows are taken to be in their order.

    Args:
        labels: The labels of a covariance matrix.
        row_texts: For each row, the texts by which a label may refer to it, group and dose first.
        notes: A list to which a sentence is added if the labels change or cannot confirm the order.
    """
    in_order = np.arange(len(labels))
    scores = np.array([[_match_score(label, texts) for texts in row_texts] for label in labels])
    # V1, V2, V3 are real names if the table has them too. Plain 1, 2, 3 may equal doses by chance.
    are_names = (scores >= _EXACT_MATCH_SCORE).any(1).all() and not labels[0].isdigit()
    if are_serial_numbers(labels) and not are_names:
        return in_order
    is_best = scores == scores.max(1, keepdims=True)
    is_one_to_one = (is_best.sum(0) == 1).all() and (is_best.sum(1) == 1).all()
    if is_one_to_one:
        rows = is_best.argmax(1)
        if (rows != in_order).any():
            notes.append(
                "The covariance is in another order than the rows, and is matched by its labels."
            )
        return rows
    if not (fits_own_row := is_best.diagonal()).all():
        wrong = int(fits_own_row.argmin())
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
