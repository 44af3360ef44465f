"""Tell a table's header from other lines, and say what a file without one lacks."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from qpg_plugin.errors import InputError
from qpg_plugin.files.tables.cells import Row
from qpg_plugin.files.tables.columns import LAYOUTS, Column, layout_of, recognize, require_raw

"""A line number and the cells on it."""

MAX_COLUMNS = 1000
_NEEDED = (
    "A table needs the column counts, and either m,n,p,q,c_a,c_b,phi_a,phi_b or ket_a,ket_b or "
    "angle_a,angle_b or setting."
)
_SINGLES = re.compile(
    r"(?i)singl|acc|dark|backg|alice|bob|signal|idler|herald"
    r"|^(counts?|cnts?|rates?|ch(an(nel)?)?|det\w*?|n)[\s_(\[-]*[a-dsi\d](?![a-z\d]|[\s_&-]+[a-d\d]\b)"
    r"|^[ab\d][\s_-]*(counts?|rates?)"
)


class Wanted(NamedTuple):
    """A header has one of the columns that it `needs`. `named` comes from `own_names`."""

    needs: tuple[str, ...]
    named: Mapping[str, str]
    is_timed: bool = False

    def found_in(self, cells: list[str]) -> dict[str, list[Column]]:
        """The known columns."""
        return recognize(cells[:MAX_COLUMNS], self.named)

    def is_header(self, cells: list[str]) -> bool:
        """Whether nothing is lacking."""
        found = self.found_in(cells)
        has_need = any(name in found for name in self.needs)
        return layout_of(found) is not None and has_need and set(self.named.values()) <= set(found)


class NoHeader(InputError):
    """No line names the columns of a table."""


def no_header(rows: Iterable[Row], wanted: Wanted) -> InputError:
    """List the most promising line's columns, and say what it lacks."""

    def promise(row: Row) -> tuple[int, bool, int]:
        words = [cell for cell in row[1][:MAX_COLUMNS] if re.fullmatch(r"[^\W\d][^,;\t|]*", cell)]
        known = len(wanted.found_in(row[1]))
        return known, bool(known) and not row[1][0].startswith("#"), len(words)

    line, cells = max(rows, key=promise, default=(0, []))
    found, where = wanted.found_in(cells), f"line {line}: " * bool(line)
    if promise((line, cells)) < (0, False, 2):
        return NoHeader(f"no header was found. {_NEEDED} For matrices of counts, give --bases.")
    if "processed" in found and "counts" not in found:
        require_raw(found["processed"][0].title, where)
    titles = [cell[:40] for cell in cells if cell]
    listed = f"Its columns are {', '.join(map(repr, titles[:25]))}{', ...' * (len(titles) > 25)}."
    layout = layout_of(found) or max(LAYOUTS, key=lambda names: len(set(names) & set(found)))
    missing = [name for name in wanted.named.values() if name not in found]
    if missing:
        return InputError(
            f"{where}no column has the title that --column gives for {missing[0]}. {listed}"
        )
    if not set(layout) & set(found):
        return NoHeader(
            f"{where}no header was recognized. {listed} {_NEEDED} Name yours with --column "
            "NAME=THEIRS, or give --bases for matrices of counts."
        )
    missing = [name for name in layout if name not in found]
    missing += wanted.needs[: not any(name in found for name in wanted.needs)]
    known = {column.place for columns in found.values() for column in columns}
    unknown = [cell[:80] for place, cell in enumerate(cells[:100]) if place not in known]
    return InputError(
        f"{where}the header lacks {', '.join(missing)}. {listed} {_hint(missing[0], unknown)}"
    )


def _hint(name: str, titles: list[str]) -> str:
    """The option that would help. One arm's counts are never offered as coincidences."""
    if name == "counts":
        titles = [title for title in titles if not _SINGLES.search(title)]
    by_case = {title.lower(): title for title in titles}
    near = difflib.get_close_matches(name, by_case, 1)
    if near:
        title = by_case[near[0]]
        return f"Is {title!r} meant to be {name}? Then say --column {name}={title}."
    return f"Name {'the coincidences' if name == 'counts' else 'it'} with --column {name}=THEIRS."
