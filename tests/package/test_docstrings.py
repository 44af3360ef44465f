"""Every public name is in the manual, and explains each argument with an example that runs."""

import doctest
import importlib
import inspect
import re
import shutil
import sys

import pytest
from conftest import ROOT
from pymeasure.experiment import Procedure

import qpg_plugin

PACKAGES = map(
    importlib.import_module, ["qpg_plugin", "qpg_plugin.drivers", "qpg_plugin.procedures"]
)
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, Procedure):
        return set(thing().parameter_objects())
    if inspect.isclass(thing) and (issubclass(thing, Exception) or hasattr(thing, "_is_protocol")):
        return set()
    return set(inspect.signature(thing).parameters)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_public_name(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert f"`{name}" in (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    listed = re.findall(r"(?m)^    \**([\w, ]+): ", text.partition("Args:")[2])
    assert arguments(thing) == {one for line in listed for one in line.split(", ")}

    shutil.copytree(ROOT / "examples", "examples")
    names = vars(sys.modules[thing.__module__]) | {"qpg": qpg_plugin}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, tried > 0) == (0, True)
