"""Recognize a table's header, however its names are spelled."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from qpg_plugin.errors import InputError
from qpg_plugin.physics.calibration import CALIBRATION_FIELDS
from qpg_plugin.physics.settings import Setting

LAYOUTS = (
    Setting._fields,
    ("ket_a", "ket_b"),
    ("setting",),
    ("letter_a", "letter_b"),
    ("angle_a", "angle_b"),
)
METADATA = (
    *CALIBRATION_FIELDS,
    "calibration_dimension",
    "efficiency_tolerance",
    "crosstalk_tolerance",
    "mode_tolerance",
    "simulated",
    "shuffled",
    "tailored",
)
OUTPUTS = ("window", "output_a", "output_b")
SECONDS_PER = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "min": 60.0,
    "h": 3600.0,
}
HERTZ_PER = {
    "hz": 1.0,
    "cps": 1.0,
    "/s": 1.0,
    "1/s": 1.0,
    "s-1": 1.0,
    "s^-1": 1.0,
    "khz": 1e3,
    "kcps": 1e3,
}
ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degree", "degrees", "\u00b0", "o"), "degrees"),
    **dict.fromkeys(("rad", "radian", "radians"), "radians"),
    "pi": "pi",
}

_ALIASES = {
    "counts": "count coincidences coincidence coinc coincs cc coincidencecounts "
    "coincidencecount events",
    "rate": "rates countrate coincidencerate cps",
    "seconds": "time t duration exposure exposuretime integrationtime integration countingtime "
    "acquisitiontime measurementtime dwell dwelltime gatetime sec secs",
    "phi_a": "phasea phi1 phase1",
    "phi_b": "phaseb phi2 phase2",
    "c_a": "c1",
    "c_b": "c2",
    "ket_a": "ket1 vectora probe",
    "ket_b": "ket2 vectorb gate",
    "setting": "settings state states projection projector measurement basis label polarization",
    "letter_a": "a alice statea settinga basisa pola projectiona",
    "letter_b": "b bob stateb settingb basisb polb projectionb",
    "angle_a": "angle1 alpha \u03b1 thetaa theta1 \u03b8a \u03b81 polarizera polarizer1 "
    "polarisera polariser1",
    "angle_b": "angle2 beta \u03b2 thetab theta2 \u03b8b \u03b82 polarizerb polarizer2 "
    "polariserb polariser2",
    "group": "groups",
    "singles_a": "",
    "singles_b": "",
}
_NAMES = {
    **{alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()},
    **{
        name.replace("_", ""): name
        for name in (*_ALIASES, *Setting._fields, *METADATA, "ct", "tc", "tt", "sweep", *OUTPUTS)
    },
}
_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|(?:\sin\s|[_\s/])\s*([^\W_]+|\u00b0)|(\u00b0))"
)
_TIME_WORDS = re.compile(
    r"(?i)t[ie]{1,2}m[ep]|zeit|dauer|dur|se[ck]|expos|acq|int|[(\[_/ ]m?s\b|^t(au)?_"
)
_PROCESSED = re.compile(
    r"(?i)subtr|(?<![a-z])net(to)?\b|\bnet_|(?<!un)corr(ected|\b)|korrig|(?<!un)normali[sz]|minus"
    r"|(?<!un)norm\b|[-\u2212]\s*(acc|bg|backg|dark)"
)
_NOT_TIMES = re.compile(r"(?i)singles|count(?!.*time)|motor|stamp|clock|temperatur|point|intensit")
_GREEK = str.maketrans({"\u03c6": "phi", "\u03c0": "pi", "\u03bc": "u", "\u00f6": "phi"})


class Column(NamedTuple):
    """Where a column stands, what the file calls it, and the unit that its title names."""

    place: int
    title: str
    unit: str


def require_raw(title: str, where: str = "") -> None:
    """Refuse counts whose title says that they were worked on."""
    if _PROCESSED.search(title):
        raise InputError(
            f"{where}{title!r} does not sound like raw coincidences. Subtracting or correcting "
            "anything can fake entanglement, so give the counts as the counter read them, under "
            "the name counts."
        )


def own_names(columns: Mapping[str, str]) -> dict[str, str]:
    """From the titles that `--column` gives, squeezed, to our names."""
    names = {}
    for name, title in columns.items():
        if _squeeze(name) not in _NAMES:
            known = "counts, seconds, rate, setting, ket_a, angle_a, m, c_a, phi_a, group or sweep"
            raise InputError(
                f"--column takes NAME=THEIRS with a name such as {known}; not {name!r}."
            )
        if _NAMES[_squeeze(name)] in ("counts", "rate"):
            require_raw(str(title))
        if _NAMES[_squeeze(name)] == "counts" and _unit_of("rate", str(title)):
            raise InputError(f"{title!r} is a rate. Say --column rate={title}, and give the time.")
        names[_squeeze(str(title))] = _NAMES[_squeeze(name)]
    return names


def recognize(cells: list[str], named: Mapping[str, str]) -> dict[str, list[Column]]:
    """The known columns among the cells of a possible header. A name may be claimed twice.

    `named` comes from `own_names`, and overrules everything else.
    """
    found: dict[str, list[Column]] = {}
    for place, title in enumerate(cells):
        if name := named.get(_squeeze(title.lstrip("#% "))):
            match: tuple[str, str] | None = name, _unit_of(name, title)
        elif (match := _name_and_unit(title) if len(title) < 80 else None) and match[
            0
        ] in named.values():
            match = None
        if match:
            found.setdefault(match[0], []).append(Column(place, title.strip(), match[1]))
    return found


def _unit_of(name: str, title: str) -> str:
    """The unit at the end of a lab's own title, if it suits the column."""
    units = {"seconds": SECONDS_PER, "rate": HERTZ_PER}.get(
        name, ANGLE_UNITS if "_" in name else {}
    )
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", title).lower().translate(_GREEK).strip())
    last = re.split(r"[\s_]", title.strip().lower())[-1]
    candidates = [*(match.groups()[1:] if match else ()), last]
    return next((unit for unit in candidates if unit in units), "")


def layout_of(names: dict[str, list[Column]] | dict[str, Column]) -> tuple[str, ...] | None:
    """The columns that say what was measured, if all of one kind are there."""
    return next((layout for layout in LAYOUTS if set(layout) <= set(names)), None)


def settle(
    found: dict[str, list[Column]], line: int, named: Mapping[str, str]
) -> dict[str, Column]:
    """One column for each name. The name itself wins over an alias; otherwise it is an error."""
    asked = {name: found[name] for name in named.values() if name in found}
    layout = layout_of(asked) or layout_of(found) or ()
    unused = {name for other in LAYOUTS for name in other} - set(layout)
    unused |= set() if set(OUTPUTS) <= set(found) else set(OUTPUTS)
    chosen = {}
    for name, columns in found.items():
        if name in (*unused, "processed") or name == (
            "counts" if "rate" in asked else "rate" * ("counts" in found)
        ):
            continue
        exact = [column for column in columns if _squeeze(column.title) == _squeeze(name)]
        if len(exact or columns) > 1 and name.startswith("singles"):
            continue
        if len(exact or columns) > 1:
            titles = " and ".join(repr(column.title) for column in columns[:2])
            raise InputError(f"line {line}: both {titles} could be the column {name}. Rename one.")
        chosen[name] = (exact or columns)[0]
    return chosen


def doubt_about_times(title: str, cells: list[str], line: int) -> str | None:
    """In a table without `seconds`, a warning if this unknown column could hold unequal times.

    Taking unequal times for equal can fake entanglement, so a title that hints at time is an error.
    """
    try:
        values = [float(re.sub(r"\s*(m?s|sec)$", "", cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return None
    rising = len(values) >= 8 and all(a < b for a, b in pairwise(values))  # a clock or an index
    if rising or len(set(values)) == 1 or min(values) <= 0 or _NOT_TIMES.search(title):
        return None
    if _TIME_WORDS.search(title):
        raise InputError(
            f"line {line}: the column {title[:40]!r} may hold unequal counting times. Name it "
            "seconds if it does, and otherwise add a column seconds."
        )
    return f"The column {title[:40]!r} was ignored. If it holds counting times, name it seconds."


def _name_and_unit(title: str) -> tuple[str, str] | None:
    text = unicodedata.normalize("NFKC", title).lower().translate(_GREEK).strip().lstrip("#% ")
    if _PROCESSED.search(text) and re.search(r"count|coinc|rate|\bcc", text):
        return "processed", ""
    match = _UNIT.fullmatch(text)
    if match and (name := _NAMES.get(_squeeze(match[1]))):
        unit = (match[2] or match[3] or match[4] or "").replace(" ", "")
        per_second = (
            unit in HERTZ_PER or unit.endswith("/s") or (unit in ("s", "sec") and "/" in text)
        )
        if name in ("counts", "rate") and per_second:
            return "rate", unit if unit in HERTZ_PER else "hz"
        if match[2] is not None or unit in SECONDS_PER or unit in ANGLE_UNITS:
            return name, unit
    if _squeeze(text) in ("countspersecond", "coincidencespersecond"):
        return "rate", "hz"
    name = _NAMES.get(_squeeze(text))
    return (name, "") if name else None


def _squeeze(text: str) -> str:
    return re.sub(r"[\s_\-.{}$\\'\":]", "", text.lower())
