"""The matrices of counts in a text file or a workbook, without their titles and labels."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import decode, read_bytes
from qpg_plugin.files.tables.cells import Row, is_numeral, separator_of_numbers, text_rows
from qpg_plugin.files.tables.numbers import decimal_mark, parse_number, with_point
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.files.tables.sheets import workbook_pages
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.limits import MAX_WINDOWS

_NO_MODE = re.compile(r"(?i)singl|dark|accid|backg")
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error


def read_grids(path: str | Path, options: TableOptions) -> list[Array]:
    """Each block of numbers, on each sheet. Blocks may be stacked, or stand side by side."""
    content = read_bytes(path)
    if content.startswith(b"PK"):
        with workbook_pages(content, options.sheet) as pages:
            return [grid for rows in pages.values() for grid in _grids(rows(), options)]
    text = re.sub(r"[\[\]]", " ", decode(content, path))
    if len(text) > 30 * MAX_WINDOWS:
        raise InputError(f"it is past the limit of {MAX_WINDOWS} counts.")
    return _grids(text_rows(text, separator_of_numbers(text)), options)


def _grids(rows: Iterable[Row], options: TableOptions) -> list[Array]:
    blocks: list[list[Row]] = [[]]
    for line, cells in rows:
        own = _trimmed(cells)
        numeric = sum(is_numeral(cell) for cell in own)
        is_inside = blocks[-1] and len(own) == len(blocks[-1][-1][1]) and numeric
        if own and not _COMMENT.match(own[0]) and (numeric > max(1, len(own) / 3) or is_inside):
            if blocks[-1] and line > blocks[-1][-1][0] + 1:
                blocks.append([])
            blocks[-1].append((line, own))
    stated = {"point": ".", "comma": ","}.get(options.decimal or "")
    grids = [grid for block in blocks if len(block) > 1 for grid in _numbers(block, stated)]
    shapes, joined = {grid.shape for grid in grids}, [row for block in blocks for row in block]
    is_even = len(joined) > 1 and len({len(cells) for _, cells in joined}) == 1
    if is_even and (len(shapes) != 1 or (min(map(len, blocks)) == 1 and not _is_square(grids[0]))):
        return _numbers(joined, stated)  # the empty lines stood within the matrices
    return grids


def _is_square(table: Array) -> bool:
    """Whether it is one square, or several in a row."""
    return bool(max(table.shape) % min(table.shape) == 0)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _numbers(block: list[Row], stated: str | None) -> list[Array]:
    """Labels go: a first row or column of words, or of mode numbers that leave squares."""
    width = len(block[-1][1])
    if len(block[0][1]) == width - 1:  # labels above, with no cell for the corner
        block[0] = block[0][0], ["", *block[0][1]]
    for line, cells in block:
        if len(cells) != width:
            raise InputError(f"line {line}: it has {len(cells)} cells, but another has {width}.")
    table = np.array([cells for _, cells in block], object)
    lines = np.array([line for line, _ in block])
    table = table[:, (table != "").any(axis=0).argmax() :]
    is_number = np.vectorize(is_numeral)(table)
    end = table.shape[1] - is_number.any(axis=0)[::-1].argmax()  # remarks to the right
    table, is_number = table[:, :end], is_number[:, :end]
    has_left = not is_number[1:, 0].any() or _counts_up(table[1:, 0])
    has_top = _counts_up(table[0, 1:]) and (
        (has_left and not is_number[0, 0]) or table.shape[1] > 3
    )
    has_top |= has_left and not table[0, 0]
    for line, label in zip(lines, table[:, 0], strict=True):
        if _NO_MODE.search(label):
            raise InputError(
                f"line {line}: {label[:40]!r} is no mode. Save the coincidences alone."
            )
    is_square = _is_square(table) and is_number.all()
    if not (is_square and not (has_left and has_top)):
        has_top |= _counts_up(table[0]) and len(table) % table.shape[1] == 1
        table, lines = table[int(has_top) :, int(has_left) :], lines[int(has_top) :]
    gaps = np.flatnonzero((table == "").all(axis=0))
    mark = stated or decimal_mark(cell for cell in table.ravel() if not cell.startswith("="))
    parts = (part[:, (part != "").any(axis=0)] for part in np.split(table, gaps, axis=1))
    return [
        np.array([_row(line, cells, mark) for line, cells in zip(lines, part, strict=True)])
        for part in parts
        if part.size
    ]


def _counts_up(cells: Array) -> bool:
    """Whether these are mode numbers: steps of 1 from near zero, perhaps starting over."""
    if len(cells) > 2 and cells[-1].isalpha():  # the title of the totals
        cells = cells[:-1]
    if len(cells) < 2 or not all(
        re.fullmatch(r"[+-]?\d{1,3}(\.0*(e\+00)?)?", cell) for cell in cells
    ):
        return False
    numbers = np.array([float(cell) for cell in cells])
    steps = np.diff(numbers)
    return bool(
        numbers[0] <= 1 and steps[0] == 1 and ((steps == 1) | (numbers[1:] == numbers[0])).all()
    )


def _row(line: int, cells: Array, mark: str | None) -> list[float]:
    try:
        return [float(c) if c.isdigit() else parse_number(with_point(c, mark)).real for c in cells]
    except InputError as error:
        raise InputError(f"line {line}: {error}.") from None
