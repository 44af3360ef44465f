"""Text files that are rows of numbers, below any titles and before any remarks."""

import re
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import read_text
from qpg_plugin.files.tables.cells import loose_cells
from qpg_plugin.files.tables.numbers import parse_number

_MAX_BYTES = 2**25
_MANGLED = re.compile(
    r"(?i)[\W_]*[a-z]?[\W_]*\d[\d\W_]*([a-z]{1,2}[\d\W_]*)?|[ol\W]|nan|n/a|inf|#\S+"
)


def number_rows(path: str | Path) -> tuple[list[str], list[list[complex]]]:
    """The cells of the line above the numbers, and the numbers with which each row begins."""
    titles: list[str] = []
    rows: list[list[complex]] = []
    above = 0
    for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), start=1):
        cells = loose_cells(line)
        row = list(map(parse_number, takewhile(_is_number, cells)))
        numeric = sum(map(_is_number, cells))
        if len(row) > 1 and len(row) == len((rows or [row])[0]):
            if not rows and _is_damaged(titles, len(cells)):
                raise InputError(f"{path}, line {above}: this row's numbers are incomplete.")
            rows.append(row)
        elif numeric and (rows or numeric > max(1, len(cells) - 2)):
            raise InputError(f"{path}, line {number}: this row's numbers are incomplete.")
        elif cells and not rows:
            titles, above = cells, number
    return titles, rows


def _is_damaged(cells: list[str], width: int) -> bool:
    """Whether the line just above the numbers is a row of them too, rather than a title."""
    mangled = [bool(_MANGLED.fullmatch(cell)) for cell in cells]
    if not any(char.isdigit() for cell in cells for char in cell) or len(cells) > width + 1:
        return False
    return all(mangled) or (
        len(cells) == width and (_is_number(cells[0]) or sum(mangled) > width / 2)
    )


def _is_number(cell: str) -> bool:
    with suppress(InputError):
        return parse_number(cell) is not None and any(map(str.isdigit, cell))
    return False
