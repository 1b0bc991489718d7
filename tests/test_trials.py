import numpy as np
import pytest
from scipy import stats

import curvedesign_jax as cd
from benchmarks import plain

from .helpers import DOSES, EXAMPLE, SAME_VALUE, cases, changed, check_reference, make, refused


@cases("trials", quick=("dose list", "limits", "placebo response", "binomial", "maximin"))
def test_trials_are_certified_on_their_list(case):
    check_reference(case)


@pytest.mark.slow
@cases("trials")
def test_trials_keep_to_their_list_and_are_no_worse_on_an_interval(case):
    listed, study = check_reference(case), case["study"]
    assert set(np.concatenate([design.points for design in listed.designs])) <= set(DOSES)
    if "min_weights" in study["groups"][0]:
        assert listed.designs[0].weights[0] >= 0.4
        assert listed.designs[1].weights[-1] <= 0.2
        assert cd.certify(listed.problem, listed).status == "optimal"
        return
    study = {key: value for key, value in study.items() if key != "doses"} | {"space": [0, 1]}
    free = cd.solve(cd.Problem.from_dict(study), "newton")
    assert free.status == "optimal"
    if study.get("robust") == "maximin":
        # Its value is relative to other optima here, so the list's design is scored against them.
        assert free.value <= cd.criterion(free.problem, listed)
        assert free.value == pytest.approx(1 / free.scenario_efficiencies.min())
        assert len(free.designs[0].points) > 3
    else:
        assert free.value <= listed.value
        assert free.value == pytest.approx(
            plain.criterion(study, free.designs, free.allocation), rel=1e-7
        )


def test_ten_thousand_doses_come_close_to_the_interval(solution):
    found = cd.solve(make(doses=np.linspace(0, 1, 10_000)))
    assert found.status == "optimal"
    # The list itself costs the square of half its step over the lowest positive optimal dose.
    assert found.value == pytest.approx(solution.value, rel=SAME_VALUE + (5e-5 / 0.146) ** 2)


@pytest.mark.slow
def test_a_scenario_can_swap_a_model():
    hill = {"a.model": "sigEmax", "a.hill": 3}
    problem = make(
        scenarios=[{"set": hill, "weight": 3}, {"set": {}}, {"set": hill | {"a.ed50": 0.5}}],
        doses=DOSES,
    )
    found, values = cd.solve(problem), []
    for ed50 in (0.2, None, 0.5):
        first = ed50 and {
            "model": "sigmoid_emax",
            "parameters": {"e0": 0.2, "emax": 0.7, "ed50": ed50, "hill": 3},
        }
        values.append(plain.criterion(changed(EXAMPLE, first), found.designs))
    assert found.status == "optimal"
    assert found.value == pytest.approx(np.average(values, weights=[3, 1, 1]), rel=1e-7)
    assert found.scenario_efficiencies[1] == pytest.approx(24.9534 / values[1], rel=1e-4)


def test_a_variance_function_is_a_weight_on_the_information():
    # With variance 1 + 3t on a line, the mean variance is least with weights as the standard
    # deviations.
    line = cd.Group(cd.models.linear(0, 1), variance=lambda t: 1 + 3 * t)
    found = cd.solve(cd.Problem((line, line), doses=[0, 1], p=1))
    assert found.designs[0].weights == pytest.approx([1 / 3, 2 / 3], abs=1e-6)
    assert found.value == pytest.approx(12)


def test_a_prior_becomes_scenarios_with_its_moments():
    found = cd.scenarios({"a.ed50": stats.norm(0.3, 0.05), "b.delta": [0.2, 0.4]}, points=3)
    values, weights = np.array([(each.set["a.ed50"], each.weight) for each in found]).T
    assert len(found) == 6
    assert (weights.sum(), weights @ values, weights @ (values - 0.3) ** 2) == pytest.approx(
        (1, 0.3, 0.05**2)
    )


FIXED = {"design": {"points": [0, 0.5, 1]}}


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [
        ({"min_weights": [0.2] * 8}, {"doses": DOSES}, "min_weights .* sum to 1.6"),
        ({"max_weights": [0.1] * 8}, {"doses": DOSES}, "max_weights .* sum to 0.8"),
        (
            {"min_weights": [0.5] + [0] * 7, "max_weights": 0.4},
            {"doses": DOSES},
            "exceed its max_weights",
        ),
        ({"min_weights": [0.1, 0.1]}, {"doses": DOSES}, "2 entries for 8 doses"),
        ({"min_weights": 0.1}, {}, "need a list of doses"),
        (FIXED | {"min_weights": 0.1}, {"doses": DOSES}, "no meaning with a fixed design"),
        (FIXED, {"common_design": True}, "common_design has no meaning"),
        ({"space": [0, 2]}, {"common_design": True}, "same space"),
        ({"observed": {"points": [0], "counts": [5]}}, {}, "observed needs n"),
        ({"family": "binomial"}, {}, "sigma .* no meaning"),
        ({}, {"shared": ["e0"]}, "not an estimated parameter of group 'b'"),
        ({}, {"robust": "maximin"}, "needs scenarios"),
        ({}, {"scenarios": [{"set": {"a.ed5": 1}}]}, "Did you mean 'a.ed50'"),
    ],
)
def test_options_without_meaning_are_refused_by_name(first, options, message):
    with refused(message):
        make(first, **options)
