"""What a release promises: its public names, and that what it stored still opens."""

import dataclasses
import doctest
import importlib
import inspect
import json
import shutil

import pytest

import curvedesign_jax as cd
from curvedesign_jax._cli.commands import app

from .helpers import HERE, OPTIMUM

STORED = HERE / "format_1"


def arguments(function):
    return [
        "*" * (each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD))
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def interface():
    found = {
        f"curvedesign {name}": arguments(app[name].default_command)
        for name in app
        if not name.startswith("-")
    }
    for prefix, module in {
        "": cd,
        "models.": cd.models,
        "plots.": cd.plots,
        "stages.": cd.stages,
    }.items():
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or name in (
                "Design",
                "Group",
                "Model",
                "Observed",
                "Problem",
                "Scenario",
            ):
                found[prefix + name] = arguments(
                    value if inspect.isfunction(value) else value.__init__
                )
            if dataclasses.is_dataclass(value):
                members = {*dir(value), *value.__dataclass_fields__}
                found[f"{prefix}{name} members"] = sorted(
                    each for each in members if not each.startswith("_")
                )
    return found


def test_public_names_and_signatures_are_kept():
    now = interface()
    for name, released in json.loads((HERE / "public_interface.json").read_text()).items():
        if name.endswith("members"):
            assert set(released) <= set(now[name]), name
            continue
        positional = [each for each in released if not each.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(released) <= set(now[name]), name
        assert all("=" in each for each in set(now[name]) - set(released)), name
    assert issubclass(cd.CurveDesignError, ValueError)


def test_a_stored_study_and_result_open_whole():
    stored = json.loads((STORED / "result.json").read_text())
    assert (
        cd.load(STORED / "study.toml").to_dict()
        == cd.load(STORED / "result.json").to_dict()
        == stored["study"]
    )
    read = cd.Solution.from_dict(stored).to_dict()
    assert read.pop("rounded_efficiency") == pytest.approx(stored.pop("rounded_efficiency"))
    assert read == stored


def test_a_stored_sweep_opens_and_is_recognised(problem, tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    found = cd.read_sweep(folder)
    assert found["value"][1] == pytest.approx(OPTIMUM)
    assert cd.sweep(problem, {"a.ed50": [0.1, 0.2, 0.3]}, folder=folder)["value"].equals(
        found["value"]
    )


@pytest.mark.parametrize(
    "name",
    [
        "models",
        "_curves.model",
        "_problem.scenario",
        "_planning.solve",
        "_planning.rounding",
        "_planning.extrapolation",
        "_sweep.table",
        "_analysis.fit",
        "_analysis.analyze",
        "_problem.problem",
    ],
)
def test_docstring_examples_run(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"curvedesign_jax.{name}"))
    assert failed == 0 < attempted
