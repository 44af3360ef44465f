"""The witness file."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from qpg_plugin.certify.certificate import Certificate, Factor
from qpg_plugin.certify.witness import CATALOG, Threshold, Witness, hermitian
from qpg_plugin.errors import CertificateError, InputError
from qpg_plugin.files.config import read_json, validated
from qpg_plugin.files.disk import write_output
from qpg_plugin.physics.operators import Operator
from qpg_plugin.physics.settings import Setting
from qpg_plugin.records.limits import MAX_DIMENSION
from qpg_plugin.records.record import Record

FORMAT_VERSION = 1

_Number = Annotated[int, Field(ge=0, le=MAX_DIMENSION**2)]


class _Element(Record):
    index: tuple[_Number, _Number, _Number, _Number]
    re: float
    im: float = 0.0


class _Factor(Record):
    states: list[_Number]
    re: list[list[float]]
    im: list[list[float]] | None = None


class _Certificate(Record):
    side_a: tuple[_Factor, ...] = ()
    side_b: tuple[_Factor, ...] = ()
    transposed: tuple[_Factor, ...] = ()


class _Threshold(Record):
    rank: Annotated[int, Field(ge=1, le=MAX_DIMENSION)]
    proven: float
    attained: float | None = None
    certificate: Any = None
    noise_tolerance: float | None = None


class _WitnessFile(Record):
    format_version: Literal[1]
    name: Annotated[str, Field(max_length=200)] = "custom"
    dimension: Annotated[int, Field(ge=2, le=MAX_DIMENSION)]
    elements: list[_Element]
    thresholds: Annotated[tuple[_Threshold, ...], Field(max_length=MAX_DIMENSION)] = ()
    settings: tuple[Setting, ...] = ()
    target_value: float | None = None


def load_witness(path: str | Path, *, verify: bool = True) -> Witness:
    """Read a witness file.

    Args:
        path: The JSON file.
        verify: Recheck its certificates. Without that, it comes with no thresholds.

    >>> save_witness(qpg.construct(3, 2), "witness.json")
    >>> load_witness("witness.json").dimension
    3
    """
    content = read_json(path)
    if not verify and isinstance(content, dict):
        content["thresholds"] = []
    return witness_from_dict(content, path)


def save_witness(witness: Witness, path: str | Path) -> None:
    """Write a witness file.

    Args:
        witness: One with certificates. A built-in witness needs `prove` first.
        path: The JSON file.

    >>> save_witness(qpg.prove(qpg.sparse_witness(3)), "sparse.json")
    """
    if any(threshold.certificate is None for threshold in witness.thresholds):
        raise InputError("A witness file holds a certificate for each threshold; call prove first.")
    witness.verify()
    write_output(path, json.dumps(witness_to_dict(witness)) + "\n", ".json")


def resolve_witness(witness: "str | Path | Witness", dimension: int) -> Witness:
    """A built-in witness by name, a verified file, or a `Witness` that has just been rechecked."""
    if isinstance(witness, str) and witness in CATALOG:
        return CATALOG[witness](dimension)
    if not isinstance(witness, Witness):
        if not Path(witness).suffix and not Path(witness).exists():
            raise InputError(f"{witness} is neither a witness that --help lists nor a file.")
        witness = load_witness(witness)
    else:
        witness.verify()
    if not witness.thresholds:
        raise InputError("The witness has no proven threshold yet; qpg thresholds proves them.")
    return witness


def witness_to_dict(witness: Witness) -> dict[str, Any]:
    """The content of a witness file."""
    operator = witness.operator
    entries = zip(operator.indices.tolist(), operator.values.tolist(), strict=True)
    content = {
        "format_version": FORMAT_VERSION,
        "name": witness.name,
        "dimension": witness.dimension,
        "elements": [{"index": i, "re": value.real, "im": value.imag} for i, value in entries],
        "thresholds": [
            {
                "rank": t.rank,
                "proven": t.proven,
                "attained": t.attained,
                "noise_tolerance": witness.noise_tolerance(t.rank),
                "certificate": t.certificate and certificate_to_dict(t.certificate),
            }
            for t in witness.thresholds
        ],
        "target_value": witness.target_value,
    }
    return {**content, "settings": witness.settings} if witness.settings else content


def witness_from_dict(content: object, source: object, *, built_in: bool = False) -> Witness:
    """A verified witness. Only in a run file may a `built_in` one stand without certificates."""
    stored = validated(_WitnessFile, content, source)
    d = stored.dimension
    if built_in and stored.name in CATALOG and not any(t.certificate for t in stored.thresholds):
        return CATALOG[stored.name](d)
    try:
        indices = np.array([element.index for element in stored.elements], int).reshape(-1, 4)
        if indices.max(initial=0) >= d:
            raise InputError(f"An element names mode {indices.max()}, but modes end at {d - 1}.")
        keys = np.ravel_multi_index(tuple(indices.T), (d,) * 4)
        if len(np.unique(keys)) < len(keys):
            raise InputError("An element is listed twice.")
        values = np.array([complex(element.re, element.im) for element in stored.elements])
        for setting in stored.settings:
            setting.check(d)
        witness = Witness(
            stored.name,
            hermitian(Operator.from_keys(d, keys, values)),
            tuple(
                Threshold(t.rank, t.proven, t.attained, certificate_from_dict(t.certificate))
                for t in stored.thresholds
            ),
            stored.settings,
            stored.target_value,
        )
        witness.verify()
    except (InputError, CertificateError) as error:
        raise type(error)(f"{source}: {error}") from None
    return witness


def certificate_to_dict(certificate: Certificate) -> dict[str, Any]:
    """Plain lists."""
    return {
        name: [
            {"states": f.states.tolist(), "re": f.matrix.real.tolist()}
            | ({"im": f.matrix.imag.tolist()} if f.matrix.imag.any() else {})
            for f in part
        ]
        for name, part in vars(certificate).items()
    }


def certificate_from_dict(content: object) -> Certificate:
    """The inverse of `certificate_to_dict`. Only the checker can say what it proves."""
    if content is None:
        raise CertificateError("A threshold has no certificate; qpg thresholds proves it.")
    try:
        stored = validated(_Certificate, content, "The certificate")
        return Certificate(
            *(
                tuple(
                    Factor(np.array(f.states, int), np.array(f.re) + 1j * np.array(f.im or 0.0))
                    for f in part
                )
                for part in (stored.side_a, stored.side_b, stored.transposed)
            )
        )
    except ValueError as error:
        detail = error if isinstance(error, InputError) else "Its rows differ in length."
        raise CertificateError(f"A certificate is malformed. {detail}") from None
