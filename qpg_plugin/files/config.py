"""TOML and JSON files that people edit by hand, checked against a model."""

import difflib
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import read_text, reason

Model = TypeVar("Model", bound=BaseModel)

_MAX_TOML_BYTES = 2**20
_TYPOGRAPHY = str.maketrans({"\u201c": '"', "\u201d": '"', "\u00a0": " ", "\u2212": "-"})
_WINDOWS_PATH = re.compile(r'(?m)^([^#\n=]*=\s*)"([^"\'\n]*(?<!\\)\\(?!\\)[^"\'\n]*\.\w+)"')


def read_toml(path: str | Path) -> dict[str, Any]:
    """Parse a TOML file. A file name in double quotes may have single backslashes."""
    text = _WINDOWS_PATH.sub(r"\1'\2'", read_text(path, _MAX_TOML_BYTES).translate(_TYPOGRAPHY))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Numbers take a decimal point." if re.search(r"(?m)=\s*\d+,\d", text) else ""
        raise InputError(f"{path} is not valid TOML: {reason(error)}.{hint}") from None


def read_json(path: str | Path) -> Any:
    """Parse a JSON file."""
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {reason(error)}.") from None


def beside(path: str | Path, name: str) -> Path:
    """The file that the file `path` names, relative to itself and with either kind of slash."""
    return Path(os.path.abspath(Path(path).parent / name.replace("\\", "/")))


def validated(model: type[Model], content: object, source: object, section: str = "") -> Model:
    """Check `content` against `model`. The error names the key, and the one likely meant."""
    try:
        return model.model_validate(content)
    except ValidationError as failure:
        errors = failure.errors()
    error = min(
        errors, key=lambda e: (e["loc"] != ("format_version",), e["type"] != "extra_forbidden")
    )
    key = ".".join(map(str, filter(lambda part: part != "", [section, *error["loc"]])))
    if key == "format_version" and isinstance(error["input"], int):
        raise InputError(
            f"{source} has format version {error['input']!r}, which this qpg-plugin cannot read. "
            "Upgrade it."
        )
    if error["type"] == "extra_forbidden":
        raise InputError(f"{source}: unknown key {key!r}.{_suggestion(model, error['loc'])}")
    if error["type"] == "missing":
        raise InputError(f"{source}: the key {key!r} is missing.")
    complaint = error["msg"].removeprefix("Value error, ").rstrip(".")
    raise InputError(f"{source}: {key or 'the content'} is {error['input']!r:.60}. {complaint}.")


def _suggestion(model: type[BaseModel], location: tuple[int | str, ...]) -> str:
    section = tuple(part for part in location[:-1] if isinstance(part, str))
    known = sorted(_keys(model), key=lambda path: path[:-1] != section)
    word = str(location[-1]).lower()
    near = difflib.get_close_matches(word, {path[-1] for path in known}, 1, 0.6)
    if not near:
        return f" Known keys: {', '.join(path[-1] for path in known if path[:-1] == section)}."
    best = next(path for path in known if path[-1] == near[0])
    where = "" if best[:-1] == section or len(best) == 1 else f" under [{'.'.join(best[:-1])}]"
    return f" Did you mean {best[-1]!r}{where}?"


def _keys(annotation: Any) -> list[tuple[str, ...]]:
    """The path of every key in a model, through lists and unions."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [path for inner in get_args(annotation) for path in _keys(inner)]
    return [
        (name, *path)
        for name, field in annotation.model_fields.items()
        for path in [(), *_keys(field.annotation)]
    ]
