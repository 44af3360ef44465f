"""The list of measurable elements, or of available settings, that `qpg construct` takes."""

import re
from pathlib import Path

from qpg_plugin.errors import InputError
from qpg_plugin.files.config import read_json
from qpg_plugin.files.disk import read_text
from qpg_plugin.files.number_rows import number_rows


def read_elements(path: str | Path) -> list[list[int]]:
    """Four mode numbers `i j k l` per line, or a JSON list of such lists, or a witness file."""
    text = read_text(path)
    if text.lstrip().startswith(("[", "{")):
        content = read_json(path)
        content = content.get("elements") if isinstance(content, dict) else content
        if isinstance(content, list):
            content = [item.get("index") if isinstance(item, dict) else item for item in content]
            if all(isinstance(item, list) for item in content):
                return content
        raise InputError(f"{path} must hold a list of elements such as [[0, 0, 1, 1], ...].")
    titles, rows = number_rows(path)
    if not rows or len(rows[0]) < 4 or any(x != round(x.real) for row in rows for x in row[:4]):
        raise InputError(f"{path} must have four mode numbers, i j k l, on each line.")
    names = [title.lower() for title in titles[: len(rows[0])]]
    places = [names.index(name) for name in "ijkl"] if set("ijkl") <= set(names) else range(4)
    return [[round(row[place].real) for place in places] for row in rows]


def lists_settings(path: str | Path) -> bool:
    """Whether the file is a table of settings rather than a list of elements."""
    return Path(path).suffix.lower() == ".xlsx" or bool(
        re.search(r"(?im)^[^#{\n]*(phi|phase|\u03c6)[\s_]*b", read_text(path)[:100_000])
    )
