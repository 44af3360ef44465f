"""Results that print in a few lines, and render in a notebook."""

import html
from collections.abc import Iterable, Sequence


class Summarized:
    """A dataclass needs `repr=False` to keep this."""

    def summary(self) -> tuple[str, list[tuple[str, str]]]:
        """A headline, and figures with their labels."""
        raise NotImplementedError

    def __repr__(self) -> str:
        headline, rows = self.summary()
        return f"{headline}\n{aligned(rows)}".strip()

    def _repr_html_(self) -> str:
        headline, rows = self.summary()
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        lines = (
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(value))}</tr>"
            for label, value in rows
        )
        return f"<p><b>{html.escape(headline)}</b></p><table>{''.join(lines)}</table>"


def aligned(rows: Iterable[Sequence[object]]) -> str:
    """Rows as indented columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def listed(values: Sequence[float], most: int = 10) -> str:
    """The first few, to three decimals."""
    return " ".join(f"{value:.3f}" for value in values[:most]) + " ..." * (len(values) > most)


def warning_rows(warnings: Sequence[str], most: int = 3) -> list[tuple[str, str]]:
    """The first few, and how many more there are."""
    more = [("", f"and {len(warnings) - most} more in .warnings")] * (len(warnings) > most)
    return [*(("Warning", warning) for warning in warnings[:most]), *more]
