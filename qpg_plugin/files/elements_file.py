"""The list of measurable elements, or of available settings, that `qpg construct` takes."""

import re
from pathlib import Path

from qpg_plugin.errors import InputError
from qpg_plugin.files.config import read_json
from qpg_plugin.files.disk import read_text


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
    elements = []
    for number, line in enumerate(text.split("\n"), start=1):
        cells = re.sub(r"[,;()\[\]\"|]", " ", line.partition("#")[0]).split()
        if len(cells) == 4 and all(re.fullmatch(r"[0-9]{1,6}(\.0*)?", cell) for cell in cells):
            elements.append([int(float(cell)) for cell in cells])
        elif cells and (elements or all(cell.isdigit() for cell in cells)):
            raise InputError(f"{path}, line {number}: an element is four mode numbers, i j k l.")
    if not elements:
        raise InputError(f"{path} lists no element. Give four mode numbers, i j k l, on each line.")
    return elements


def lists_settings(path: str | Path) -> bool:
    """Whether the file is a table of settings rather than a list of elements."""
    return Path(path).suffix.lower() == ".xlsx" or bool(
        re.search(r"(?im)^[^#{\n]*(phi|phase|\u03c6)[\s_]*b", read_text(path)[:100_000])
    )
