"""Every public function and class is documented alike, with examples that run."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest
from matplotlib import pyplot

import curvedesign_jax as cd

MODULES = {"": cd, "models.": cd.models, "plots.": cd.plots, "stages.": cd.stages}
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Users construct these, so they document their arguments. Results document their fields.
INPUT_CLASSES = ("Design", "Group", "Model", "Observed", "Problem", "Scenario")


def sections(docstring):
    """The indented text under each heading, such as `Args:`."""
    return dict(re.findall(r"^(\w+):\n((?: {4}.*\n|\n)+)", docstring + "\n", re.MULTILINE))


def entries(section):
    """The names that a section describes, each in an entry of its own."""
    return set(re.findall(r"^ {4}\*{0,2}(\w+): \S", section, re.MULTILINE))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_sections(name):
    value = PUBLIC[name]
    docstring = inspect.getdoc(value)
    found = sections(docstring)
    assert docstring.split("\n\n")[0].endswith("."), "It must begin with a summary."
    assert ">>> " in found.get("Examples", "")
    if inspect.isfunction(value):
        assert "Returns" in found
    if inspect.isfunction(value) or name in INPUT_CLASSES:
        function = value if inspect.isfunction(value) else value.__init__
        parameters = set(inspect.signature(function).parameters) - {"self"}
        assert entries(found.get("Args", "")) == parameters
        if re.search(r"^\s+raise ", inspect.getsource(function), re.MULTILINE):
            assert "Raises" in found
    elif not issubclass(value, Exception):
        fields = {each.name for each in dataclasses.fields(value) if not each.name.startswith("_")}
        assert fields <= entries(found.get("Attributes", ""))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name):
    value = PUBLIC[name]
    scope = vars(inspect.getmodule(value)) | {"cd": cd, "np": np}
    runner = doctest.DocTestRunner(verbose=False)
    try:
        # For a class, this finds the examples of its methods too.
        for examples in doctest.DocTestFinder().find(value, name, globs=scope):
            runner.run(examples)
    finally:
        pyplot.close("all")
    assert runner.failures == 0 < runner.tries
