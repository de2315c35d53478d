"""Show results as short tables, in a terminal and in a notebook, and format their numbers."""

import decimal
import html
from collections.abc import Sequence
from dataclasses import dataclass


class Report:
    """The base class of a result that prints as tables. A subclass supplies `_tables`."""

    def _tables(self) -> list["Table"]:
        """Return the tables that show this result, from top to bottom."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        """Return the result in HTML. Jupyter looks for a method of this name."""
        return "".join(table.html() for table in self._tables())


@dataclass(frozen=True)
class Table:
    """Rows of text under a title, with an optional header and closing notes."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the table as plain text with aligned columns."""
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        # An empty title or note gets no line.
        return "\n".join(filter(None, [self.title, *lines, *self.notes]))

    def html(self) -> str:
        """Return the table in HTML."""
        title = f"<p><strong>{html.escape(self.title)}</strong></p>" if self.title else ""
        head = _html_row(self.header, "th") if self.header else ""
        body = "".join(_html_row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"{title}<table>{head}{body}</table>{notes}"


def _html_row(cells: Sequence[str], tag: str) -> str:
    """Return one row of an HTML table, whose cells have the tag `th` or `td`."""
    content = "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
    return f"<tr>{content}</tr>"


def figure(value: float | None, digits: int = 10) -> str:
    """Format a number to `digits` significant digits, or `None` as a dash."""
    return "-" if value is None else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, as in `"1 run"` and `"5,000 runs"`."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def lower_figure(value: float, digits: int = 10) -> str:
    """Format a lower bound, rounded down so that the printed number is a lower bound too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


def upper_figure(value: float, digits: int = 10) -> str:
    """Format an upper bound, rounded up so that the printed number is an upper bound too."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def _rounded(value: float, digits: int, direction: str) -> str:
    """Format a number to `digits` significant digits, with one of `decimal`'s rounding modes."""
    rounded = decimal.Context(prec=digits, rounding=direction).create_decimal(float(value))
    # A decimal of up to 15 digits is printed unchanged after its conversion to a float.
    return figure(float(rounded), digits)
