"""Describe the public interface of whichever release is importable.

A release stores its description with `python tests/interface.py tests/stored/X.Y.Z/interface.json`,
and test_interface.py checks that later releases still offer all of it.
"""

import dis
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
import typing
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import typer

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
PACKAGES = ("qpg_plugin", "qpg_plugin.procedures", "qpg_plugin.drivers")
SPECIAL_METHODS = ("__call__", "__enter__", "__getitem__", "__iter__", "__len__")

# In this order, since the later ones read what the earlier ones wrote.
JSON_COMMANDS = (
    "run --dim 2 --witness standard --sweeps 2 --seed 1 --out run.h5",
    "run --dim 2 --seed 1 --out tailored.h5",
    "run --dim 2 --witness bases --seed 1 --out bases.h5",
    "tomography --dim 2 --sweeps 1 --seed 1 --out tomography.h5",
    "resume run.h5",
    "plan --dim 2 --witness sparse",
    "analyze run.h5",
    "analyze {examples}/james2001.csv",
    "reconstruct {examples}/james2001.csv --bootstrap 2",
    "report run.h5",
    "export run.h5",
    "thresholds --dim 2 --witness sparse",
    "construct --dim 2 --rank 1 --out witness.json",
    "verify witness.json",
    "check --dim 2",
    "characterize {examples}/gate-probes.csv",
    "calibrate --dim 2 --seed 1 --out calibration.json",
    "forecast --dim 2 --witness sparse --runs 1",
)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("qpg_plugin")


def spelled(value):
    """A default, written so that it can be compared between releases."""
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if isinstance(value, int | float):
        return repr(float(value))
    if isinstance(value, tuple | list):
        return f"({', '.join(map(spelled, value))})"
    return "an object"


def arguments_of(function):
    """Each argument as `name: kind`, followed by ` = default` if it has one."""
    arguments = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name in ("self", "cls") or parameter.name.startswith("_"):
            continue
        text = f"{parameter.name}: {parameter.kind.name.lower()}"
        if parameter.default is not parameter.empty:
            text += f" = {spelled(parameter.default)}"
        arguments.append(text)
    return arguments


def known_classes():
    """Our classes by name, for the annotations that are only strings."""
    modules = [module for name, module in sys.modules.items() if name.startswith("qpg_plugin")]
    members = (member for module in modules for member in list(vars(module).values()))
    return {cls.__name__: cls for cls in members if inspect.isclass(cls) and is_ours(cls)}


def classes_in(annotation):
    """Our classes that an annotation mentions."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        known = known_classes()
        return [known[word] for word in re.findall(r"\w+", annotation) if word in known]
    if inspect.isclass(annotation) and is_ours(annotation):
        return [annotation]
    return [cls for part in typing.get_args(annotation) for cls in classes_in(part)]


def returned_by(function):
    return classes_in(inspect.signature(function).return_annotation)


def members_of(cls):
    """Each public method with its arguments, and each attribute with None."""
    members = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        members |= dict.fromkeys(inspect.get_annotations(base))
        for name, member in vars(base).items():
            function = getattr(member, "__func__", member)
            if not inspect.isfunction(function):
                members[name] = None
            elif is_ours(function):
                members[name] = arguments_of(function)
            elif name in members:
                del members[name]
        if inspect.isfunction(start := vars(base).get("__init__")):
            members |= dict.fromkeys(attributes_set_by(start))
    return {
        name: arguments
        for name, arguments in sorted(members.items())
        if name in SPECIAL_METHODS or not name.startswith(("_", "model_"))
    }


def attributes_set_by(function):
    return [step.argval for step in dis.get_instructions(function) if step.opname == "STORE_ATTR"]


def results_of(cls):
    """The classes that the public methods and attributes of a class give."""
    found = []
    for base in filter(is_ours, cls.__mro__):
        for name, annotation in inspect.get_annotations(base).items():
            if not name.startswith("_"):
                found += classes_in(annotation)
        for name, member in vars(base).items():
            for wrapped in ("__func__", "fget", "func"):
                member = getattr(member, wrapped, member)  # noqa: PLW2901
            if inspect.isfunction(member) and not name.startswith("_"):
                found += returned_by(member)
    return found


def constructor_of(cls):
    if issubclass(cls, Exception) and not is_ours(cls.__init__):
        return []
    return arguments_of(cls)


def python_interface():
    """Functions and classes by their public names, and the classes that those give."""
    described, results = {}, []
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(thing):
                described[path] = constructor_of(thing)
                results += [thing, *results_of(thing)]
            else:
                described[path] = arguments_of(thing)
                results += returned_by(thing)
    for cls in results:
        for name, arguments in members_of(cls).items():
            described[f"{cls.__name__}.{name}"] = arguments
    return dict(sorted(described.items()))


def procedure_parameters():
    """The default of each parameter of each procedure."""
    package, described = importlib.import_module("qpg_plugin.procedures"), {}
    for name in package.__all__:
        for key, parameter in getattr(package, name)().parameter_objects().items():
            described[f"{name}.{key}"] = spelled(parameter.default)
    return dict(sorted(described.items()))


def command_line():
    """Each command, and the default of each of its options and numbered arguments."""
    from qpg_plugin.procedures.cli import app

    group, described = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        start = f"qpg {name}".strip()
        described[start] = "a command"
        positions = iter(range(1, len(command.params) + 1))
        for parameter in command.params:
            default = "required" if parameter.required else spelled(parameter.default)
            if parameter.param_type_name == "argument":
                described[f"{start} argument {next(positions)}"] = default
                continue
            for option in (*parameter.opts, *parameter.secondary_opts):
                described[f"{start} {option}"] = default
    return dict(sorted(described.items()))


def keys_of(content, path=""):
    """The path to every key in a JSON value. Keys that are numbers are data, and left out."""
    if isinstance(content, list):
        return {key for item in content for key in keys_of(item, f"{path}[]")}
    keys = set()
    if isinstance(content, dict):
        for key, value in content.items():
            if not key.isdigit():
                keys |= {f"{path}.{key}", *keys_of(value, f"{path}.{key}")}
    return keys


def json_keys(commands):
    """The keys that each command prints with --json. One that this release lacks is left out."""
    from qpg_plugin.procedures.cli import main

    described = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for command in commands:
            words = [word.format(examples=EXAMPLES) for word in command.split()]
            with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
                try:
                    main([*words, "--json"])
                except SystemExit as end:
                    status = end.code
            if status:
                print(f"Left out: qpg {command}\n{err.getvalue()}", file=sys.stderr)
            else:
                described[command] = sorted(keys_of(json.loads(out.getvalue())))
    return described


def scpi_commands():
    """Each header that the simulator's server takes, and the kinds of its values."""
    from qpg_plugin.drivers.server.commands import CommandSet
    from qpg_plugin.drivers.server.scpi import Interpreter
    from qpg_plugin.simulation.apparatus import Apparatus
    from qpg_plugin.simulation.simulator import Simulator

    with mock.patch.object(Interpreter, "add", autospec=True) as add:
        CommandSet(Simulator(Apparatus()))
    described = {}
    for call in add.call_args_list:
        _, header, _, *values = call.args
        described[header] = ", ".join(getattr(value, "__name__", "...") for value in values)
    return dict(sorted(described.items()))


def describe():
    return {
        "python": python_interface(),
        "procedures": procedure_parameters(),
        "commands": command_line(),
        "json": json_keys(JSON_COMMANDS),
        "scpi": scpi_commands(),
    }


def as_text(description):
    """JSON with one entry a line."""
    sections = []
    for title, entries in description.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(as_text(describe()), encoding="utf-8")
