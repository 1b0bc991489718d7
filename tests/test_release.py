"""What a release promises: its public names, and that what it stored still opens."""

import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._cli.commands import app

from .helpers import HERE, OPTIMUM, SAME_VALUE

STORED = HERE / "format_1"
RESULTS = ["", "58772ad", "bf3d8e5", "bf3d8e5/counts", "bf3d8e5/laboratory", "bf3d8e5/exchanged"]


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
        # A keyword that was required may gain a default.
        assert set(released) <= {*now[name], *(x.partition("=")[0] for x in now[name])}, name
        assert all("=" in each for each in set(now[name]) - set(released)), name
    assert issubclass(cd.CurveDesignError, ValueError)


@pytest.mark.parametrize("name", RESULTS, ids=lambda name: name or "1338e39")
def test_a_stored_study_and_result_open_whole(name):
    folder = STORED / name
    stored = json.loads((folder / "result.json").read_text())
    assert (
        cd.load(folder / "study.toml").to_dict()
        == cd.load(folder / "result.json").to_dict()
        == stored["study"]
    )
    solution = cd.Solution.from_dict(stored)
    read = solution.to_dict()
    # The command adds these two.
    if "expected_width" in stored:
        assert solution.expected_width == pytest.approx(stored.pop("expected_width"))
    assert set(stored.pop("warnings", ())) <= set(solution.warnings)
    read.pop("warnings", None)
    assert read.pop("rounded_efficiency", 1) == pytest.approx(stored.pop("rounded_efficiency", 1))
    assert read == stored


def test_a_stored_sweep_opens_and_is_recognised(problem, tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    found = cd.read_sweep(folder)
    assert found["value"][1] == pytest.approx(OPTIMUM)
    assert cd.sweep(problem, {"a.ed50": [0.1, 0.2, 0.3]}, folder=folder)["value"].equals(
        found["value"]
    )


def resumed(name, tmp_path, *arguments, **options):
    folder = shutil.copytree(STORED / name, tmp_path / "sweep")
    stored = cd.read_sweep(folder)
    (folder / "chunk-00000001.parquet").unlink()
    found = cd.sweep(*arguments, folder=folder, **options)
    assert list(found) == list(stored)
    assert found["value"].to_numpy() == pytest.approx(stored["value"].to_numpy(), rel=SAME_VALUE)


@pytest.mark.parametrize("release", ["58772ad", "bf3d8e5"])
def test_a_stored_sweep_of_a_function_resumes(problem, tmp_path, release):
    model = cd.Model(
        lambda t, p: p["e0"] + p["emax"] * t / (p["ed50"] + t),
        {"e0": 0.2, "emax": 0.7, "ed50": 0.2},
    )
    groups = [cd.Group(model, 1.478, "a", variance=lambda t: 1 + t), problem.groups[1]]
    study = cd.Problem(groups, space=(0, 1))
    resumed(f"{release}/function_sweep", tmp_path, study, {"a.ed50": [0.1, 0.2, 0.3]})


@pytest.mark.slow
def test_a_stored_sweep_that_scores_designs_resumes(tmp_path):
    plan = cd.Solution.from_dict(json.loads((STORED / "58772ad" / "result.json").read_text()))
    resumed("58772ad/scored_sweep", tmp_path, plan.problem, {"a.ed50": [2, 3, 4]}, designs=plan)


def stored_call(name):
    """The problem, table and options of a stored sweep that has no Python function."""
    manifest = json.loads((STORED / name / "_sweep.json").read_text())
    table = cd.read_sweep(STORED / name)[manifest["paths"]]
    options = {"designs": cd.Design([0, 0.5, 1]), "optimise": False} if manifest["scored"] else {}
    return cd.Problem.from_dict(manifest["study"]), table, options


# Between them they have a path of every kind, the column `expected_width`, and `optimise=False`.
SWEEPS = [f"bf3d8e5/{kind}_sweep" for kind in ("list", "potency", "target_dose", "unoptimised")]


@pytest.mark.parametrize("name", SWEEPS)
def test_a_stored_sweep_of_any_path_opens_and_is_recognised(name, tmp_path):
    problem, table, options = stored_call(name)
    folder = shutil.copytree(STORED / name, tmp_path / "sweep")
    written = pd.read_parquet(folder)
    pd.testing.assert_frame_equal(cd.read_sweep(folder), written)
    pd.testing.assert_frame_equal(cd.sweep(problem, table, folder=folder, **options), written)


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_a_stored_sweep_of_any_path_resumes(name, tmp_path):
    problem, table, options = stored_call(name)
    resumed(name, tmp_path, problem, table, **options)


def test_few_files_name_a_family():
    files = Path(cd.__file__).parent.rglob("*.py")
    naming = [each.name for each in files if re.search("(?i)binomial|poisson", each.read_text())]
    assert "families.py" in naming
    assert len(naming) <= 6
