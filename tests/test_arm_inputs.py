"""What a study with named variables or visits may say, and what it is refused for."""

import json
import shutil
from typing import NamedTuple

import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._formats.layouts.design_file import read_designs_file
from curvedesign_jax._planning.schedule import unused_rows_note

from .helpers import HERE
from .test_arms import CROSSOVER, DRUGS, WEEKS, with_groups


def without(study, key):
    return {name: value for name, value in study.items() if name != key}


BINARY = {"family": "binomial", "sigma": 1, "between": None, "autocorrelation": None}
LONG = list(range(4000))
REFUSED = {
    "an interval. Give doses in place of the space": without(CROSSOVER, "doses")
    | {"space": [0, 9]},
    "space is an interval of one dose.* a fine list": without(DRUGS, "doses")
    | {"space": {"a": [0, 1], "b": [0, 1]}},
    "region is an interval of one variable": DRUGS | {"region": [0, 1]},
    "'potency' needs one variable": DRUGS | {"target": "potency"},
    "'placebo_adjusted' needs one variable": DRUGS | {"target": "placebo_adjusted"},
    "visits need a normal response": with_groups(WEEKS, **BINARY),
    "between is for a normal response": with_groups(DRUGS, **BINARY | {"between": {"top": 1}}),
    "16,000,000 different arms, and the limit is 10,000,000": DRUGS
    | {"doses": {"a": LONG, "b": LONG}},
    "126,410,606,437,752 different arms": CROSSOVER | {"doses": LONG[:50], "visits": 25},
    "compared at all 1,000,000 points.* Give measure": DRUGS
    | {"doses": {"a": LONG[:1000], "b": LONG[:1000]}},
    "between.e0 is a standard deviation": with_groups(CROSSOVER, between={"e0": -1}),
    "between.emax is a standard deviation": with_groups(CROSSOVER, between={"emax": "-5%"}),
    "background is a standard deviation": with_groups(CROSSOVER, background=-0.1),
    "parameter in between: 'ed5'. Did you mean 'ed50'": with_groups(CROSSOVER, between={"ed5": 1}),
    'a percentage such as "30%"': with_groups(CROSSOVER, between={"e0": "much"}),
    "percentage of the guess, which is 0": with_groups(
        CROSSOVER, between={"e0": "5%"}, parameters={"e0": 0, "emax": 1, "ed50": 2}
    ),
    "from 0 to below 1, not 1": with_groups(WEEKS, autocorrelation=1),
    "from 0 to below 1, not -0.2": with_groups(WEEKS, autocorrelation=-0.2),
    "the study has none. Add visits": without(WEEKS, "visits"),
    "7 different values of time, and doses lists 6": WEEKS | {"visits": {"time": 7}},
    "visits must name the one variable": WEEKS | {"visits": 2},
    "variable in visits: 'tim'. Did you mean 'time'": WEEKS | {"visits": {"tim": 2}},
    "between is a key of a group": CROSSOVER | {"between": {"e0": 1}},
    "visits must be a whole number": CROSSOVER | {"visits": 1.5},
    "ignores the variable age": WEEKS | {"doses": WEEKS["doses"] | {"age": [30, 60]}},
    r"\(the variables are dose, week\): 'time'": WEEKS
    | {"doses": {"dose": [0, 1], "week": [1, 2, 3]}},
    "top is both one of the parameters and a variable": DRUGS
    | {"doses": DRUGS["doses"] | {"top": [1]}},
    "A built-in model has one variable": DRUGS
    | {"groups": [{"model": "linear", "parameters": {"e0": 0, "slope": 1}}]},
    "doses.a .* lists a value twice": DRUGS | {"doses": {"a": [0, 1, 1], "b": [0, 1]}},
    "doses list a row twice": DRUGS | {"doses": [{"a": 0, "b": 1}, {"b": 1, "a": 0}]},
    "Row 2 of doses": DRUGS | {"doses": [{"a": 0, "b": 1}, {"a": 0}]},
    "measure has the variables a, and the study has a, b": DRUGS
    | {"measure": {"points": {"a": [1]}}},
    "measure must give every variable by name": DRUGS | {"measure": {"points": [1, 2]}},
    "measure lists single points": CROSSOVER | {"measure": {"points": [[1, 2]]}},
    "measures a subject twice": with_groups(CROSSOVER, design={"points": [[5, 5]]}),
    "equally long lists of visits": with_groups(CROSSOVER, design={"points": [[0, 5], [0, 5, 9]]}),
    "several values of dose": with_groups(WEEKS, design={"points": [{"dose": [0, 5], "time": 1}]}),
    "the study has plain doses": with_groups(
        without(CROSSOVER, "visits"), design={"points": [[0, 5]]}
    ),
    "dropout .* Give one number": CROSSOVER | {"dropout": [0.1] * 6},
    "hold for every arm": CROSSOVER | {"min_weights": [0.01] * 6},
    "at most 10,000 arms": CROSSOVER | {"doses": LONG[:200], "max_weights": 0.1},
    "no common list of doses": {
        "groups": [
            group | {"doses": {"a": [0, k + 1], "b": [0, 1]}}
            for k, group in enumerate(DRUGS["groups"])
        ]
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_study_that_cannot_be_planned_is_refused(message):
    with pytest.raises(cd.CurveDesignError, match=message):
        cd.Problem.from_dict(REFUSED[message])


@pytest.mark.parametrize(
    ("study", "key"),
    [
        (CROSSOVER, "visits"),
        (DRUGS, "named variables"),
        (without(CROSSOVER, "visits"), "between"),
        (with_groups(without(CROSSOVER, "visits"), between=None, background=1), "background"),
    ],
)
def test_simulations_and_analyses_say_what_they_cannot_do_yet(study, key):
    problem = cd.Problem.from_dict(study | {"n": 60})
    data = pd.DataFrame(
        {"group": ["reference", "test"] * 6, "dose": range(12), "response": range(12)}
    )
    for call in (
        lambda: cd.simulate(problem),
        lambda: cd.simulated_design(problem),
        lambda: cd.sample_size(problem, power=0.8, margin=1),
        lambda: cd.analyze(data, group="group", dose="dose", response="response", models=problem),
    ):
        with pytest.raises(
            cd.CurveDesignError, match=f"{key} can be planned, but not yet.*sample_size"
        ):
            call()


def test_a_formula_in_other_names_is_refused_where_the_dose_is_plain():
    model = cd.models.formula("a + b * x", {"a": 1, "b": 2})
    for call in (lambda: model(1.0), lambda: cd.Problem([cd.Group(model)], (0, 1))):
        with pytest.raises(cd.CurveDesignError, match=r"\(the dose is t\): 'x'"):
            call()


def test_a_function_that_takes_no_dict_is_told_so():
    model = cd.Model(lambda t, p: p["a"] * t[0], {"a": 1})
    with pytest.raises(cd.CurveDesignError, match="gets a dict of x, y in place of the dose"):
        cd.solve(cd.Problem([cd.Group(model)], doses={"x": [0, 1], "y": [0, 1]}))


def test_whole_numbers_are_estimated_in_a_function_of_named_variables():
    class Plane(NamedTuple):
        first: float
        second: float

    model = cd.Model(lambda x, p: p.first * x["a"] + p.second * x["b"], Plane(1, 2))
    assert model.estimated == ("first", "second")


def test_a_variance_of_zero_names_the_point_and_the_way_out():
    model = cd.models.formula("slope * a * b", {"slope": 1})
    problem = cd.Problem([cd.Group(model, variance="cv")], doses={"a": [1, 2], "b": [3, 0]})
    with pytest.raises(cd.CurveDesignError, match=r"is 0 at a = 1, b = 0.*Give background"):
        cd.solve(problem)


def test_an_arm_that_is_not_listed_is_scored_but_not_certified():
    problem = cd.Problem.from_dict(CROSSOVER)
    design = cd.Design([[0, 7], [0, 100]])
    assert cd.criterion(problem, design) > cd.solve(problem).value
    with pytest.raises(
        cd.CurveDesignError, match=r"has the arm \[0.0, 7.0\], which doses and visits"
    ):
        cd.certify(problem, design)
    with pytest.raises(cd.CurveDesignError, match="3 times, and visits is 2"):
        cd.certify(problem, cd.Design([[0, 5, 100]]))


def test_a_study_keeps_its_forms_when_it_is_written():
    changes = {"test.between.e0": "15%", "reference.background": 0.2}
    study = WEEKS | {"scenarios": [{"set": changes}]}
    written = cd.Problem.from_dict(study).to_dict()
    assert cd.Problem.from_dict(written).to_dict() == written
    assert (written["doses"], written["visits"]) == (WEEKS["doses"], {"time": 3})
    assert written["groups"][0]["between"] == {"e0": 2, "emax": "30%"}
    assert written["scenarios"][0]["set"] == {
        "test.between.e0.cv": 0.15,
        "reference.background": 0.2,
    }


def test_a_design_takes_its_own_points_back():
    design = cd.Design({"dose": [5, 70], "time": [[1, 24]]})
    rows = [{"dose": 5, "time": [1, 24]}, {"dose": 70, "time": [1, 24]}]
    for points in (design.points, list(design.points), pd.DataFrame(rows)):
        assert cd.Design(points, design.weights).points.tolist() == rows


@pytest.mark.parametrize("name", ["sampling", "pairs"])
def test_stored_studies_and_results_with_arms_open_whole(name):
    folder = HERE / "format_1" / "arms"
    stored = json.loads((folder / f"{name}.json").read_text())
    assert cd.load(folder / f"{name}.toml").to_dict() == stored["study"]
    solution = cd.Solution.from_dict(stored)
    assert [each.points.tolist() for each in solution.designs] == [
        x["points"] for x in stored["designs"]
    ]
    assert solution.rho.points.tolist() == stored["rho"]["points"]


@pytest.mark.slow
def test_a_stored_sweep_of_arms_opens_and_is_recognised(tmp_path):
    folder = shutil.copytree(HERE / "format_1" / "arms", tmp_path / "arms")
    stored = cd.read_sweep(folder / "sweep")
    problem = cd.load(folder / "sampling.toml")
    again = cd.sweep(problem, {"test.between.ka": [0.2, 0.4]}, folder=folder / "sweep")
    assert again["test.points"].tolist() == stored["test.points"].tolist()
    assert len(stored["test.points"][0][0]["time"]) == 2


def test_a_table_of_arms_is_read_with_its_visits(tmp_path):
    path = tmp_path / "arms.csv"
    path.write_text('group,dose,time,subjects\nreference,5,"1, 2,12",3\ntest,100,4; 6; 8,9\n')
    problem = cd.Problem.from_dict(WEEKS)
    designs, allocation = read_designs_file(problem, path)
    assert [each.points.tolist() for each in designs] == [
        [{"dose": 5, "time": [1, 2, 12]}],
        [{"dose": 100, "time": [4, 6, 8]}],
    ]
    assert allocation.tolist() == [0.25, 0.75]
    path.write_text(path.read_text().replace("4; 6; 8", "4; 6"))
    with pytest.raises(cd.CurveDesignError, match="as many visits as the first row"):
        read_designs_file(problem, path)


def test_a_misspelt_parameter_is_not_taken_for_a_variable():
    with pytest.raises(cd.CurveDesignError, match=r"'kk'. Did you mean 'k'"):
        cd.models.formula("a * dose * exp(-kk * time)", {"a": 1, "k": 1})


def test_rows_that_are_in_no_arm_are_pointed_out():
    rows = [{"dose": dose, "time": time} for dose, time in [(1, 1), (1, 2), (300, 5)]]
    group = cd.Group(cd.models.formula("a * dose * time", {"a": 1}))
    problem = cd.Problem([group], doses=rows, visits={"time": 2})
    assert "1 of the rows of doses are in no arm" in unused_rows_note(problem)[0]
    assert not unused_rows_note(cd.Problem([group], doses=rows[:2], visits={"time": 2}))


def test_visits_that_only_rounding_error_tells_apart_are_refused():
    with pytest.raises(cd.CurveDesignError, match="so strongly correlated"):
        cd.solve(cd.Problem.from_dict(with_groups(CROSSOVER, between={"e0": 1e7})))
