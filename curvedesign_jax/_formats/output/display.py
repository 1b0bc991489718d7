"""Displaying numbers, doses and tables, as plain text and as HTML for Jupyter."""

import decimal
import html
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..aliases import FilePath
from .writing import write_csv

if TYPE_CHECKING:
    import pandas as pd

# A table to display: a list of rows, each of which maps the headings to its values.
DisplayRows = Sequence[Mapping[str, object]]

# Outside this range, a number is easier to read with an exponent than with all its zeros.
_SMALLEST_WITHOUT_EXPONENT = 1e-6
_LARGEST_WITHOUT_EXPONENT = 1e15
# By convention, a number of four digits has no thousands mark.
_SMALLEST_WITH_COMMAS = 1e4


class _Printer(Protocol):
    """The part of IPython's pretty printer that results use."""

    def text(self, text: str, /) -> None: ...


def finite_or_none(value: object) -> Any:
    """Convert nested values to plain JSON types. JSON has no NaN or infinity, so they become None.

    The result has the structure of the argument, which no annotation can express.
    """
    if isinstance(value, Mapping):
        return {key: finite_or_none(each) for key, each in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [finite_or_none(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def number_text(value: float, digits: int = 6) -> str:
    """Format a number as people write it: 100,000 and 0.00002, but 3e-09."""
    # Adding 0.0 turns -0.0 into 0.0.
    text = f"{value + 0.0:.{digits}g}"
    if not _SMALLEST_WITHOUT_EXPONENT <= abs(value) < _LARGEST_WITHOUT_EXPONENT:
        return text
    return format(decimal.Decimal(text), ",f" if abs(value) >= _SMALLEST_WITH_COMMAS else "f")


class Dose(float):
    """A dose that keeps its exact value, and prints with its unit.

    Attributes:
        text: The dose as a table shows it.
        brief: The dose as a sentence shows it, with fewer digits if those are known to be enough.
    """

    text: str
    brief: str

    def __new__(
        cls, value: float, unit: str | None = None, shown: float | None = None, digits: int = 6
    ) -> "Dose":
        """Make the dose `value`. If `shown` is given, that nearby dose is printed in its place."""
        dose = super().__new__(cls, value)
        number = number_text(value if shown is None else shown, digits)
        dose.text = dose.brief = f"{number} {unit}" if unit else number
        return dose

    def __str__(self) -> str:
        return self.text


def cell(value: object) -> str:
    """Format a value for a table, escaping control characters, which a terminal would obey."""
    if isinstance(value, float) and not isinstance(value, Dose):
        return "" if value != value else f"{value:.6g}"
    text = "" if value is None else str(value)
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def percent_floor(share: float, digits: int = 4) -> str:
    """Format a lower bound as a percentage, rounding down so that it remains a lower bound."""
    return f"{int(share * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"


def text_table(rows: DisplayRows) -> str:
    """Format a table as plain text, with text aligned left and numbers aligned right."""
    columns = []
    for name in rows[0]:
        texts = [cell(name), *(cell(row[name]) for row in rows)]
        align = str.ljust if isinstance(rows[0][name], str) else str.rjust
        texts.insert(1, "-" * max(map(len, texts)))
        columns.append([align(text, len(texts[1])) for text in texts])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def html_table(rows: DisplayRows) -> str:
    """Format a table as HTML, with all text escaped."""

    def line(tag: str, values: Iterable[object]) -> str:
        alignments = ["left" if isinstance(value, str) else "right" for value in rows[0].values()]
        cells = (
            f'<{tag} style="text-align:{alignment}">{html.escape(cell(value))}</{tag}>'
            for alignment, value in zip(alignments, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row.values()) for row in rows)
    # The classes keep Jupyter from reading dollar signs as mathematics.
    return (
        '<table class="tex2jax_ignore '
        f'mathjax_ignore"><thead>{line("th", rows[0])}</thead><tbody>{body}</tbody></table>'
    )


class Tabular:
    """A base class that prints and exports a result. Subclasses define `_lead` and `_tables`."""

    def _lead(self) -> list[str]:
        """The sentences that state the answer above the tables."""
        raise NotImplementedError

    def _tables(self) -> list[list[dict[str, object]]]:
        """The tables to display, each as a list of rows. The first is the one that is exported."""
        raise NotImplementedError

    def _main_table(self) -> list[dict[str, object]]:
        return self._tables()[0]

    def __str__(self) -> str:
        return "\n\n".join(["\n".join(map(cell, self._lead())), *map(text_table, self._tables())])

    def __repr__(self) -> str:
        return str(self)

    def _repr_pretty_(self, printer: _Printer, _cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        lead = "<br>".join(html.escape(cell(line)) for line in self._lead())
        return f'<p class="tex2jax_ignore mathjax_ignore">{lead}</p>' + "".join(
            map(html_table, self._tables())
        )

    def to_frame(self) -> "pd.DataFrame":
        """The main table as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self._main_table())

    def to_csv(self, path: FilePath) -> None:
        """Write the main table as CSV. Text that a spreadsheet would run is marked as text."""
        write_csv(self.to_frame(), path)
