"""Results print as short tables, in a terminal and in a notebook."""

import decimal
import html
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Rows of text under a title, with an optional header and closing notes."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        """The table in aligned plain text."""
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(filter(None, [self.title, *lines, *self.notes]))

    def html(self) -> str:
        """The table in HTML."""

        def row(cells: Sequence[str], tag: str) -> str:
            left = 'style="text-align:left"'
            return f"<tr>{''.join(f'<{tag} {left}>{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        title = f"<p><strong>{html.escape(self.title)}</strong></p>" if self.title else ""
        head = row(self.header, "th") if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"{title}<table>{head}{body}</table>{notes}"


class Report:
    """A result that shows itself as the tables of `_tables`."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def figure(value: float | None, digits: int = 10) -> str:
    """A number for a table; a dash where there is none."""
    return "-" if value is None else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    """`"1 run"`, `"5,000 runs"`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def lower_figure(value: float, digits: int = 10) -> str:
    """A lower bound, rounded down, so that the printed number is a bound too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


def upper_figure(value: float, digits: int = 10) -> str:
    """An upper bound, rounded up."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def _rounded(value: float, digits: int, direction: str) -> str:
    # Up to 15 digits survive the way through a float.
    return figure(float(decimal.Context(digits, direction).create_decimal(float(value))), digits)
