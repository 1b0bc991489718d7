"""Results that show themselves as a sentence or two and a table, in text and in Jupyter."""

import decimal
import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .writing import write_csv

if TYPE_CHECKING:
    import pandas as pd


def finite_or_none(value: Any) -> Any:
    """Plain JSON types, which have no infinity."""
    if isinstance(value, Mapping):
        return {key: finite_or_none(each) for key, each in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [finite_or_none(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def number_text(value: float, digits: int = 6) -> str:
    """A number as people write it: 100,000 and 0.00002, but 3e-09."""
    text = f"{value + 0.0:.{digits}g}"
    if not 1e-6 <= abs(value) < 1e15:
        return text
    return format(decimal.Decimal(text), ",f" if abs(value) >= 1e4 else "f")


class Dose(float):
    """A dose that prints as people write it, with its unit. It may print as a dose beside it.

    Attributes:
        text: How a table shows it.
        brief: How a sentence does, with fewer digits where those are known to be enough.
    """

    text: str
    brief: str

    def __new__(
        cls, value: float, unit: str | None = None, shown: float | None = None, digits: int = 6
    ) -> "Dose":
        """The dose `value`, which prints as `shown`."""
        dose = super().__new__(cls, value)
        number = number_text(value if shown is None else shown, digits)
        dose.text = dose.brief = f"{number} {unit}" if unit else number
        return dose

    def __str__(self) -> str:
        return self.text


def cell(value: Any) -> str:
    """A value as a table shows it. Control characters, which a terminal would obey, are escaped."""
    if isinstance(value, float) and not isinstance(value, Dose):
        return "" if value != value else f"{value:.6g}"
    text = "" if value is None else str(value)
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def percent_floor(share: float, digits: int = 4) -> str:
    """A lower bound as a percentage, rounded down so that it stays one."""
    return f"{int(share * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"


def text_table(rows: list[dict[str, Any]]) -> str:
    """Rows as aligned columns, with text to the left and numbers to the right."""
    columns = []
    for name in rows[0]:
        texts = [cell(name), *(cell(row[name]) for row in rows)]
        align = str.ljust if isinstance(rows[0][name], str) else str.rjust
        texts.insert(1, "-" * max(map(len, texts)))
        columns.append([align(text, len(texts[1])) for text in texts])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def html_table(rows: list[dict[str, Any]]) -> str:
    """Rows as an HTML table, with all text escaped."""

    def line(tag: str, values: Any) -> str:
        kinds = ["left" if isinstance(value, str) else "right" for value in rows[0].values()]
        cells = (
            f'<{tag} style="text-align:{kind}">{html.escape(cell(value))}</{tag}>'
            for kind, value in zip(kinds, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row.values()) for row in rows)
    # The classes keep Jupyter from reading dollar signs as mathematics.
    return (
        '<table class="tex2jax_ignore '
        f'mathjax_ignore"><thead>{line("th", rows[0])}</thead><tbody>{body}</tbody></table>'
    )


class Tabular:
    """Gives a result its displays and exports, from `_lead` and `_tables`."""

    def _lead(self) -> list[str]:
        """The answer, in sentences."""
        raise NotImplementedError

    def _tables(self) -> list[list[dict[str, Any]]]:
        """Tables as lists of rows. The first is the one that is exported."""
        raise NotImplementedError

    def _main_table(self) -> list[dict[str, Any]]:
        return self._tables()[0]

    def __str__(self) -> str:
        return "\n\n".join(["\n".join(map(cell, self._lead())), *map(text_table, self._tables())])

    def __repr__(self) -> str:
        return str(self)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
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

    def to_csv(self, path: Any) -> None:
        """Write the main table as CSV. Text that a spreadsheet would run is marked as text."""
        write_csv(self.to_frame(), path)
