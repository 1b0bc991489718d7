import json
import os

import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from curvedesign_jax._theory import gradients

from .helpers import EXAMPLE, OPTIMUM, changed, make, python, refused


def test_the_example_has_exact_ends_and_prints_as_a_table(solution):
    assert solution.value == pytest.approx(OPTIMUM, rel=1e-9)
    assert [design.points[[0, -1]].tolist() for design in solution.designs] == [[0, 1], [0, 1]]
    assert "24.5138" in str(solution)
    assert "0.146389" in solution._repr_html_()
    assert solution.to_frame()["share of all"].sum() == pytest.approx(1)


def test_the_same_key_gives_the_same_result(problem, solution):
    assert cd.solve(problem).to_dict() == solution.to_dict()
    first, other, again = (cd.stages.swarm(problem, key=key).history for key in (1, 2, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    assert cd.solve(problem, key=1).to_dict() == cd.solve(problem, key=1).to_dict()


def test_a_result_survives_json():
    stored = cd.solve(make(n=25)).to_dict()
    assert sum(sum(design["counts"]) for design in stored["designs"]) == 25
    assert cd.Solution.from_dict(json.loads(json.dumps(stored))).to_dict() == stored


def test_each_stage_runs_alone_and_improves(problem):
    swarm = cd.stages.swarm(problem)
    polish = cd.stages.polish(problem, cd.Design([0, 0.3, 0.6, 1]))
    newton = cd.stages.newton(problem, swarm)
    assert (np.diff(swarm.history) <= 0).all()
    assert polish.history[0] > 1.5 * OPTIMUM
    assert swarm.value == pytest.approx(plain.criterion(EXAMPLE, swarm.designs), rel=1e-8)
    assert (
        OPTIMUM < min(swarm.value, polish.value) < max(swarm.value, polish.value) < 1.02 * OPTIMUM
    )
    assert newton.history[-1] == pytest.approx(OPTIMUM, rel=1e-7)


@pytest.mark.parametrize("points", [[0.5], [0.4, 0.5, 0.6], [0, 0, 1]])
def test_newton_recovers_from_a_poor_or_singular_start(problem, points):
    assert cd.solve(problem, "newton", start=cd.Design(points)).value == pytest.approx(
        OPTIMUM, rel=1e-7
    )


def test_a_goal_out_of_reach_gives_the_best_design_and_says_so(problem):
    found = cd.solve(problem, "newton", tolerance=1e-16)
    assert found.status == "uncertified"
    assert "Not certified" in str(found)
    assert 1 - 1e-6 < found.efficiency_bound < 1
    assert found.value == pytest.approx(OPTIMUM, rel=1e-7)


def test_a_measure_and_a_space_for_each_group():
    measure = {"points": [0.1, 0.4, 0.8, 1.2], "weights": [0.1, 0.2, 0.3, 0.4]}
    study = changed(EXAMPLE, None, {"space": [0.2, 0.9]}, measure=measure, p=3)
    found = cd.solve(cd.Problem.from_dict(study), "newton")
    truth = plain.Information(study, found.designs, found.allocation)
    assert found.designs[1].points[[0, -1]].tolist() == [0.2, 0.9]
    assert (truth.criterion(), truth.lower_bound(found.rho)) == pytest.approx(
        (found.value,) * 2, rel=1e-6
    )


@pytest.mark.slow
def test_one_dose_outside_the_space_is_fine_and_inside_is_singular():
    outside = make(region=[1.5, 1.5])
    assert cd.solve(outside, "newton").status == "optimal"
    with refused("region is the single dose 0.5"):
        cd.solve(make(region=[0.5, 0.5]), "newton")


def emax(**values):
    return {"parameters": EXAMPLE["groups"][0]["parameters"] | values}


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [
        ({"model": "emx"}, {}, "Did you mean 'emax'"),
        ({"sigmaa": 1}, {}, "Did you mean 'sigma'"),
        ({"sigma": 0}, {}, "sigma must be above 0"),
        ({}, {"space": [1, 0]}, "space .* is reversed"),
        ({}, {"p": 0.5}, "p must be a number from 1 up"),
        ({}, {"allocation": [0.5, 0.6]}, "allocation must sum to 1"),
        (emax(emax=0), {}, "ed50 of group 'a' cannot be estimated"),
        (emax(ed50=-0.31), {}, "group 'a' is not finite.* 0.31, in the space"),
        ({}, {"region": [0, 400]}, "group 'b' .*not finite.* region"),
        ({"design": {"points": [0, 1, 1]}}, {}, "fixed design of group 'a' is singular"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(first, options, message):
    with refused(message):
        cd.solve(make(first, **options), "newton")


@pytest.mark.slow
def test_the_tuned_path_in_a_fresh_process():
    code = """
import sys, jax, curvedesign_jax as cd
from tests.helpers import make
found = cd.solve(make(), "newton")
assert not jax.config.jax_enable_x64 and not {"pandas", "matplotlib"} & set(sys.modules)
print(found.status, found.value.dtype, found.value.round(7))
"""
    assert python(code, env=os.environ | {"CURVEDESIGN_COMPILE": ""}).split() == [
        "optimal",
        "float64",
        "24.5138113",
    ]


@pytest.mark.slow
def test_a_factor_of_rank_two_with_the_same_information_has_the_same_optimum(
    problem, compiling_anew, monkeypatch
):
    def of_rank_two(h, response):
        ranks.append(2 * len(h))
        return rank_one(jnp.concatenate([0.6 * h, -0.8 * h]), response)

    ranks = []
    rank_one = gradients.Gradients
    monkeypatch.setattr(gradients, "Gradients", of_rank_two)
    found = cd.solve(problem)
    assert set(ranks) == {2}
    assert (found.status, found.value) == ("optimal", pytest.approx(OPTIMUM, rel=1e-9))
