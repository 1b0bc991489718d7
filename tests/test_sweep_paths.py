"""Any number of a study can be swept, and each row is what that study alone gives."""

import copy
import json
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.random_problems import refuted
from curvedesign_jax._cli import run
from curvedesign_jax._problem.frozen import frozen_problem
from curvedesign_jax._runtime.precision import float64
from curvedesign_jax._sweep.checks import are_allowed
from curvedesign_jax._sweep.paths import places_of, with_row
from curvedesign_jax._sweep.table import Axes, read_table

from .helpers import DOSES, EXAMPLE, changed, make, refused, slow

LISTED = changed(EXAMPLE, {"min_weights": [0.2] + [0.02] * 7}, doses=DOSES)
GUESSES = [{"set": {"a.ed50": 0.1}, "weight": 1.0}, {"set": {"a.ed50": 0.5}, "weight": 1.0}]
SEEN = {"observed": {"points": [0, 0.5], "counts": [10, 20]}}
EMAX = {"model": "emax", "parameters": {"e0": 0.2, "emax": 0.7, "ed50": 0.4}}
FIXED = {"design": {"points": [0, 0.5, 1], "weights": [0.3, 0.3, 0.4]}}


def setting(study, path, value):
    """The study with one number changed, as a user would edit its file."""
    study = copy.deepcopy(study)
    first, *steps = path.split(".")
    if first == "scenarios" and steps[1] == "set":
        steps = [*steps[:2], ".".join(steps[2:])]
    node, steps = (
        (study["groups"]["ab".index(first)], steps) if first in "ab" else (study, [first, *steps])
    )
    if steps == ["variance"]:
        value = f"mean^{value}"
    if len(steps) == 1 and steps[0] in node.get("parameters", ()):
        node = node["parameters"]
    for step in steps[:-1]:
        node = node[int(step) if step.isdigit() else step]
    node[int(steps[-1]) if steps[-1].isdigit() else steps[-1]] = value
    return study


def solved(study, row, paths):
    for path in paths:
        study = setting(study, path, round(row[path]) if path == "n" else float(row[path]))
    return study, cd.solve(cd.Problem.from_dict(study), "newton")


CASES = {
    "lists": (
        LISTED,
        {"doses.1": (0.02, 0.15), "doses.7": (0.9, 1.2), "a.min_weights.0": (0.1, 0.5)},
    ),
    "ceilings": (changed(LISTED, None, {"max_weights": [1] * 8}), {"b.max_weights.7": (0.1, 0.6)}),
    "scenarios": (
        changed(LISTED, scenarios=GUESSES),
        {"scenarios.0.weight": (0.1, 3), "scenarios.1.set.a.ed50": (0.3, 0.8)},
    ),
    "noise": (
        changed(EXAMPLE, {"variance": "cv"}, {"dropout": 0.1}),
        {"a.variance": (0.5, 2), "b.dropout": (0, 0.5), "space.1": (0.8, 1.2)},
    ),
    "earlier data": (
        changed(EXAMPLE, SEEN, n=50, allocation="optimal"),
        {"n": (20, 200), "a.observed.counts.1": (5, 50)},
    ),
    "a fixed design": (
        changed(EXAMPLE, FIXED, p=2),
        {"a.design.points.1": (0.1, 0.6)},
    ),
    "potency": (
        changed(EXAMPLE, None, EMAX, doses=DOSES, target="potency", levels=[0.5]),
        {"levels.0": (0.2, 0.8), "doses.2": (0.07, 0.15)},
    ),
    "a measure": (
        changed(EXAMPLE, p=1, measure={"points": [0, 0.2, 0.6, 1]}),
        {"measure.points.1": (0.1, 0.4)},
    ),
}


@pytest.mark.parametrize("name", ["lists", *map(slow, list(CASES)[1:])])
def test_a_row_in_waves_is_its_own_studys_optimum(name):
    study, ranges = CASES[name]
    random = np.random.default_rng(0)
    table = {path: random.uniform(*ends, 600) for path, ends in ranges.items()}
    if "n" in table:
        table["n"] = table["n"].round()
    found = cd.sweep(cd.Problem.from_dict(study), table)
    assert (found["status"] == "optimal").all()
    for _, row in found[::60].iterrows():
        own, alone = solved(study, row, ranges)
        assert row["value"] == pytest.approx(alone.value, rel=2e-6)
        designs = [cd.Design(row[f"{group}.points"], row[f"{group}.weights"]) for group in "ab"]
        shares = [row["a.share"], row["b.share"]]
        # It refuses designs that the study does not allow.
        assert cd.certify(alone.problem, designs, allocation=shares).value == pytest.approx(
            row["value"]
        )
        if name == "lists":
            assert refuted(own, alone) is None
            assert plain.criterion(own, designs) == pytest.approx(row["value"], rel=1e-7)


def test_paths_set_the_numbers_that_they_name():
    problem = cd.Problem.from_dict(changed(LISTED, None, FIXED, compare=[{"a": 1, "b": -1}]))
    row = {"max_weights.2": 0.3, "b.design.weights.0": 0.65, "compare.0.b": -2, "allocation.1": 0.2}
    found = with_row(problem, tuple(row), np.array(list(row.values())), False)
    assert found.groups[0].max_weights.tolist() == [1, 1, 0.3, 1, 1, 1, 1, 1]
    assert found.groups[1].max_weights is None
    assert found.groups[1].design.weights == pytest.approx([0.65, 0.15, 0.2])
    assert (found.compare[0]["b"], found.allocation.tolist()) == (-2, [0.8, 0.2])
    assert "b.min_weights.0" not in places_of(problem)


def test_numbers_that_a_study_refuses_make_invalid_rows():
    table = {
        "a.min_weights.0": [0.2, -0.1, 0.9, 0.2],
        "doses.1": [0.05, 0.05, 0.05, np.inf],
        "doses.7": [1] * 4,
    }
    found = cd.sweep(cd.Problem.from_dict(LISTED), table)
    assert found["status"].tolist() == ["optimal", "invalid", "invalid", "invalid"]


def both(first, second, **options):
    groups = [{"name": "a"} | copy.deepcopy(first), {"name": "b"} | copy.deepcopy(second)]
    return {"groups": groups} | options


BINARY = {
    "model": "LL.4",
    "parameters": {"bottom": 0.1, "top": 0.9, "ed50": 0.4, "hill": 1},
    "family": "binomial",
    "dispersion": 1.5,
}
FORMULA = {"formula": "e0 + b * t / (c + t)", "parameters": {"e0": 0.2, "b": 1, "c": 0.3}}
FEW = {"doses": [0, 0.25, 0.5, 1]}
LIMITS = {"min_weights": [0.3, 0.3, 0, 0], "max_weights": [0.5] * 4, "dropout": [0.1] * 4}
RULED = {
    "counts on lists": both(BINARY | FEW | LIMITS, BINARY | FEW, n=60, allocation=[0.5, 0.5]),
    "intervals": both(
        EMAX | SEEN | {"space": [0, 1], "sigma": 1, "variance": "cv", "dropout": 0.1},
        FORMULA | FIXED | {"space": [0, 1]},
        n=60,
        p=2,
        allocation=[0.5, 0.5],
    ),
    "scenarios": both(
        EMAX,
        EMAX,
        space=[0, 1],
        region=[0.25, 1],
        scale="log",
        shared=["e0"],
        compare=[{"a": 1, "b": 0}],
        scenarios=[
            {"set": {"a.ed50": 0.1, "b.sigma": 2, "a.e0": 1, "b.e0": 1}, "weight": 1},
            {"set": {"b.model": "sigmoid_emax", "b.hill": 2}, "weight": 0},
        ],
    ),
    "a common design": both(
        EMAX | FEW | LIMITS,
        EMAX | FEW,
        common_design=True,
        max_doses=2,
        target="potency",
        levels=[0.5],
    ),
    "a measure": both(
        EMAX, EMAX, **FEW, region=[0, 1], measure={"points": [0, 1], "weights": [0.5, 0.5]}
    ),
    "a long list": both(EMAX, EMAX, doses=list(range(70)), target="target_dose", effects=[0.3]),
}
EDGES = [np.nan, np.inf, -np.inf, -1, -1e-9, 0, 0.25, 0.5, 1, 1.05, 2, 4, 4.5, 150.5, 2e9, 1e200]


def written(study, path):
    """The number at a path of the study's file; None if the file does not spell it out."""
    try:
        marked = setting(study, path, 0.123)
    except (KeyError, IndexError, TypeError):
        return None
    if jax.tree.structure(marked) != jax.tree.structure(study):
        return None
    pairs = zip(jax.tree.leaves(study), jax.tree.leaves(marked), strict=True)
    old = next(old for old, new in pairs if old != new)
    return 2 if old == "cv" else old


def is_accepted(study, paths, row):
    for path, value in zip(paths, row.tolist(), strict=True):
        study = setting(study, path, value)
    try:
        cd.Problem.from_dict(study)
    except cd.CurveDesignError:
        return False
    return True


@pytest.mark.parametrize("name", RULED)
def test_a_row_is_invalid_exactly_if_its_study_is_refused(name):
    study = RULED[name]
    problem = cd.Problem.from_dict(study)
    own = {path: x for path in places_of(problem) if (x := written(study, path)) is not None}
    paths = tuple(own)
    random = np.random.default_rng(0)
    rows = np.tile(np.array(list(own.values()), float), (300, 1))
    for row in rows:
        chosen = random.choice(len(paths), random.integers(1, 3), replace=False)
        row[chosen] = random.choice(EDGES, len(chosen))
    # A file's limits above 1 are percentages, which a sweep's never are.
    rows[(rows > 1) & ["_weights" in path for path in paths]] = 1
    if "shared" in study:
        rows[:, paths.index("b.e0")] = rows[:, paths.index("a.e0")]
    accepted = np.array([is_accepted(study, paths, row) for row in rows])
    with float64():
        found = are_allowed(frozen_problem(problem), paths, rows)
    for row in rows[found != accepted]:
        pytest.fail(str({path: x for path, x in zip(paths, row, strict=True) if x != own[path]}))
    assert 0.1 < accepted.mean() < 0.9


def test_rows_of_a_problem_with_the_users_functions_are_checked():
    model = cd.Model(lambda t, p: p[0] * t / (p[1] + t), np.array([1.0, 0.3]))
    group = cd.Group(model, variance=lambda t: 1 + t)
    problem = cd.Problem([group] * 2, space=(0, 1), target=lambda p: p[1])
    rows = np.tile([[-1, 1], [np.nan, 1], [1, 0]], (3000, 1))
    with float64():
        found = are_allowed(frozen_problem(problem), ("group1.1", "space.upper"), rows)
    assert found.tolist() == [True, False, False] * 3000


@pytest.mark.parametrize("optimise", [slow(True), False])
def test_a_refused_row_is_invalid_and_spoils_no_other(optimise):
    problem = cd.Problem.from_dict(both(BINARY, BINARY, **FEW))
    table = {
        "a.top": [0.9, 1.05, 1, 0.9, 0.9, 0.9],
        "doses.1": [0.25, 0.25, 0.25, 0.5, 0.25, 0.25],
        "min_weights": [0, 0, 0, 0, 0.3, 0],
        "max_weights": [1, 1, 1, 1, 1, 1.05],
    }
    found = cd.sweep(problem, table, designs=cd.Design(FEW["doses"]), optimise=optimise)
    assert found["status"].tolist() == ["optimal" if optimise else "scored"] + ["invalid"] * 5
    assert found["value"].isna().tolist() == [False] + [True] * 5


def test_a_grid_that_is_too_large_is_refused_before_its_axes_are_built(capsys):
    tracemalloc.start()
    line = "sweep emax_exponential --grid weekly.ed50=0.1:1:90000000 --grid p=1,2"
    try:
        assert run(line.split()) == 2
        assert tracemalloc.get_traced_memory()[1] < 90_000_000
    finally:
        tracemalloc.stop()
    assert "The number of rows is 180,000,000" in capsys.readouterr().err


def test_columns_that_cannot_count_are_refused(problem, solution):
    with refused("set the same number"):
        cd.sweep(problem, {"space.1": [1], "space.upper": [2]})
    with refused("does not weigh"):
        cd.sweep(make(scenarios=GUESSES, robust="maximin"), {"scenarios.0.weight": [1]})
    with refused("needs designs"):
        cd.sweep(problem, {"a.ed50": [1]}, optimise=False)
    with refused("With doses.7 = 0.9: The design of group 'a'"):
        cd.sweep(make(doses=DOSES), {"doses.7": [0.9, 1]}, designs=cd.Design([0, 0.2, 1]))


@pytest.mark.parametrize("name", [*map(slow, ["curves", "potency", "scenarios"])])
def test_the_expected_width_is_that_of_a_solution(name):
    study = (EXAMPLE if name == "curves" else CASES[name][0]) | {"n": 10}
    # So many subjects lose nothing to rounding.
    found = cd.sweep(cd.Problem.from_dict(study), {"n": [10**6, 4 * 10**6, 0]})
    alone = cd.solve(cd.Problem.from_dict(study | {"n": 10**6}), "newton")
    widths = found["expected_width"].to_numpy()
    assert widths[0] == pytest.approx(alone.expected_width, rel=2e-3)
    logs = np.log(widths) if name == "potency" else widths
    assert logs[0] == pytest.approx(2 * logs[1])
    assert found["status"].tolist() == ["optimal", "optimal", "invalid"]


def test_designs_are_scored_alone_and_resume(problem, solution, tmp_path):
    table = {"a.ed50": np.append(np.linspace(0.05, 0.8, 600), -0.3)}
    options = {"designs": solution, "folder": tmp_path, "chunk_size": 250}
    found = cd.sweep(problem, table, optimise=False, **options)
    assert list(found) == ["a.ed50", "value", "status"]
    assert found["status"].tolist() == ["scored"] * 600 + ["invalid"]
    for _, row in found[:600:150].iterrows():
        truth = plain.criterion(plain.under(EXAMPLE, row), solution.designs)
        assert row["value"] == pytest.approx(truth, rel=1e-7)
    (tmp_path / "chunk-00000001.parquet").unlink()
    again = cd.sweep(problem, table, optimise=False, **options)
    pd.testing.assert_frame_equal(again, found, check_exact=True)
    with refused("differs in optimise"):
        cd.sweep(problem, table, **options)


@pytest.mark.slow
def test_the_command_scores_a_studys_own_designs_over_n(tmp_path):
    (study := tmp_path / "study.json").write_text(json.dumps(make(FIXED, FIXED).to_dict()))
    line = f"sweep {study} --grid n=100:900:801 --no-optimise -o {tmp_path}/out.csv"
    assert run(line.split()) == 0
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["expected_width"][0] == pytest.approx(3 * found["expected_width"][800])


def test_a_grid_is_read_without_being_made(problem):
    axes = {"a.ed50": np.linspace(0.1, 1, 10_000), "b.delta": np.linspace(0.2, 1, 10_000)}
    rows = read_table(problem, Axes(axes))[1]
    assert (len(rows), rows[10**8 - 1 :].tolist()) == (10**8, [[1, 1]])
    few = {path: values[:3] for path, values in axes.items()}
    assert read_table(problem, Axes(few))[1][:].T.tolist() == [
        x.tolist() for x in cd.grid(few).values()
    ]
