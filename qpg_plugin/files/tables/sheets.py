"""Cut a text file or a workbook into rows of cells, and find the header."""

import csv
import difflib
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import reason
from qpg_plugin.files.tables.columns import (
    LAYOUTS,
    Column,
    doubt_about_times,
    layout_of,
    recognize,
    settle,
)
from qpg_plugin.records.limits import MAX_CELL_CHARACTERS, MAX_FILE_BYTES, MAX_WINDOWS

Row = tuple[int, list[str]]
"""A line number and the cells on it."""

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 500
_MAX_COLUMNS = 1000
_FOOTERS = (
    "total",
    "sum",
    "mean",
    "average",
    "note",
    "end",
    "source",
    "comment",
    "export",
    "generated",
)


@dataclass(frozen=True)
class Sheet:
    """The cells of the known columns. `mark` is the decimal mark, where the format implies one."""

    columns: dict[str, Column]
    cells: dict[str, list[str]]
    lines: list[int]
    mark: str | None
    warnings: tuple[str, ...]


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The lines that hold anything. A quoted cell may span lines, but not in a comment."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    lines = (
        "\n" if line.startswith("#") and line.count('"') % 2 else line for line in io.StringIO(text)
    )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells[cells[0] == "#" and delimiter == " " :]
    except csv.Error:
        raise InputError(
            f"line {reader.line_num}: a cell is longer than the limit of {MAX_CELL_CHARACTERS} "
            "characters, or a quotation mark is not closed."
        ) from None


def read_text_sheet(text: str, needs: tuple[str, ...]) -> Sheet:
    """The table in CSV or similar text, with whichever delimiter reveals a header."""
    if text.count("\n") > 2 * MAX_WINDOWS:
        raise _too_many_rows()
    head = "\n".join(text[: 2**21].split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    seen: list[Row] = []
    for delimiter in _DELIMITERS:
        for number, line in enumerate(head.split("\n")):
            cells = next(text_rows(line[:MAX_CELL_CHARACTERS], delimiter), (0, []))[1]
            if _is_header(cells, needs):
                body = "\n" * number + text.split("\n", number)[number]
                _refuse_if_long(body, number)
                return _gather(text_rows(body, delimiter), "." if delimiter == "," else None)
            if number < 30:
                seen.append((number + 1, cells))
    raise _no_header(seen, needs)


def _refuse_if_long(body: str, header: int) -> None:
    """Count the lines with a digit, which is far quicker than reading them."""
    if body.count("\n") > MAX_WINDOWS:
        lines = re.compile(r"\n[^#%\n\d]*\d").finditer(body, header)
        if next(islice(lines, MAX_WINDOWS, None), None):
            raise _too_many_rows()


def read_workbook(content: bytes, sheet: str | None, needs: tuple[str, ...]) -> Sheet:
    """The table in an xlsx workbook. Formulas are read as the values that were saved with them."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"the workbook unpacks to more than {MAX_FILE_BYTES // 2**20} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no counts
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if sheet in (None, page.title)]
            if not pages:
                raise InputError(f"there is no sheet {sheet!r}; there are {book.sheetnames}.")
            heads = [list(islice(_page_rows(page), _HEADER_WITHIN)) for page in pages]
            starts = [
                next((n for n, (_, c) in enumerate(h) if _is_header(c, needs)), None) for h in heads
            ]
            tables = [(page, n) for page, n in zip(pages, starts, strict=True) if n is not None]
            if len(tables) > 1:
                titles = [page.title for page, _ in tables]
                raise InputError(f"the sheets {titles} each hold a table; choose one with --sheet.")
            if not tables:
                raise _no_header([row for head in heads for row in head[:30]], needs)
            return _gather(islice(_page_rows(tables[0][0]), tables[0][1], None), None)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"this is not a readable xlsx workbook ({reason(error)}).") from None


def _page_rows(page: object) -> Iterator[Row]:
    page.reset_dimensions()  # type: ignore[attr-defined]  # some programs store a wrong size
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):  # type: ignore[attr-defined]
        if number > 2 * MAX_WINDOWS:
            raise _too_many_rows()
        cells = [_cell_text(value) for value in values[:_MAX_COLUMNS]]
        if any(cells):
            yield number, cells


def _cell_text(value: object) -> str:
    if isinstance(value, float):  # the exponent form cannot be mistaken for grouped thousands
        return str(int(value)) if value.is_integer() else f"={value:.17e}"
    return "" if value is None else str(value).strip()


def _is_header(cells: list[str], needs: tuple[str, ...]) -> bool:
    found = recognize(cells[:_MAX_COLUMNS])
    return layout_of(found) is not None and (not needs or any(name in found for name in needs))


def _gather(rows: Iterator[Row], mark: str | None) -> Sheet:
    line, header = next(rows)
    columns = settle(recognize(header[:_MAX_COLUMNS]), line)
    cells: dict[str, list[str]] = {name: [] for name in columns}
    lines: list[int] = []
    notes = []
    taken = {column.place for column in columns.values()}
    others: dict[int, list[str]] = {
        place: []
        for place in range(min(len(header), _MAX_COLUMNS))
        if place not in taken and "seconds" not in columns
    }
    for line, row in rows:
        if len(lines) == MAX_WINDOWS:
            raise _too_many_rows()
        if max(map(len, row)) > MAX_CELL_CHARACTERS:
            raise InputError(
                f"line {line}: a cell is past the limit of {MAX_CELL_CHARACTERS} characters."
            )
        row.extend([""] * (len(header) - len(row)))
        known = [row[column.place] for column in columns.values()]
        if not any(known) or row == header or _is_decoration(row):
            continue
        first = next(cell for cell in row if cell)
        if first.lower().startswith(_FOOTERS) and (first in known or not all(known)):
            notes.append(f"Line {line} ({first[:30]!r}) is not a measurement and was left out.")
            continue
        if any(row[len(header) :]) and not row[len(header)].startswith("#"):
            raise InputError(
                f"line {line}: it has more cells than the header. If numbers hold commas, "
                "quote them or separate the cells with semicolons."
            )
        lines.append(line)
        for name, column in columns.items():
            cells[name].append(row[column.place])
        for place, column_cells in others.items():
            column_cells.append(row[place])
    if not lines:
        raise InputError("the table has a header but no rows.")
    doubts = (doubt_about_times(header[place], own, lines[0]) for place, own in others.items())
    return Sheet(columns, cells, lines, mark, (*notes[:5], *list(filter(None, doubts))[:3]))


def _is_decoration(row: list[str]) -> bool:
    """A comment, or a rule drawn under the header."""
    return row[0].startswith(("#", "%", "//")) or bool(re.fullmatch(r"[-=:+|`\s]+", "".join(row)))


def _too_many_rows() -> InputError:
    return InputError(f"the table is past the limit of {MAX_WINDOWS} rows.")


def _no_header(rows: Iterable[Row], needs: tuple[str, ...]) -> InputError:
    """Say what the most promising line lacks."""
    line, cells = max(rows, key=lambda row: len(recognize(row[1][:_MAX_COLUMNS])), default=(0, []))
    found = recognize(cells[:_MAX_COLUMNS])
    if not any(name in found for layout in LAYOUTS for name in layout):
        return InputError(
            "no header was found. A table needs the column counts, and either "
            "m,n,p,q,c_a,c_b,phi_a,phi_b or ket_a,ket_b or setting."
        )
    if "processed" in found and "counts" not in found:
        return InputError(
            f"line {line}: {found['processed'][0].title!r} does not sound like raw coincidences. "
            "Subtracting or correcting anything can fake entanglement, so give the counts as the "
            "counter read them, in a column named counts."
        )
    layout = layout_of(found) or max(LAYOUTS, key=lambda names: len(set(names) & set(found)))
    missing = [name for name in layout if name not in found]
    missing += needs[: not any(name in found for name in needs)]
    known = {column.place for columns in found.values() for column in columns}
    unknown = [cell.lower()[:80] for place, cell in enumerate(cells[:100]) if place not in known]
    near = difflib.get_close_matches(missing[0], unknown, 1) if missing else []
    hint = f" Is {near[0]!r} meant to be {missing[0]}?" if near else ""
    return InputError(f"line {line}: the header lacks {', '.join(missing)}.{hint}")
