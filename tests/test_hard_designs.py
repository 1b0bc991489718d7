"""Narrow features, kinks, and designs as they are printed and typed back in."""

import re

import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.random_problems import random_study, refuted

from .helpers import EXAMPLE, FAULTS, make, refused, slow


def solved(name):
    return cd.solve(cd.load(FAULTS / f"{name}.toml"), "newton")


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        ("low_bell", 7.299, 7.29980),
        ("low_bell_uncertified", 7.299, 7.29980),
        slow("hidden_bump", 6.9480, 6.94802),
        slow("log_bump_refused", 10, 14),
    ],
)
def test_a_narrow_feature_in_any_decade_is_found(name, lower, upper):
    found = solved(name)
    assert found.status == "optimal"
    assert lower <= found.value <= upper


@pytest.mark.slow
def test_numpy_cannot_refute_a_design_for_a_bell_of_any_width():
    for seed in range(8):
        study = random_study(np.random.default_rng(seed), ("bell", "linear"), ())
        found = cd.solve(cd.Problem.from_dict(study), "newton")
        assert (found.status, refuted(study, found)) == ("optimal", None)


def printed(solution):
    rows = re.findall(r"^(group\d) +(\S+) +(\S+) +\S+$", str(solution), re.MULTILINE)
    return [
        cd.Design(*np.array([row[1:] for row in rows if row[0] == name], float).T)
        for name in ("group1", "group2")
    ]


@pytest.mark.slow
def test_a_dose_on_a_kink_is_printed_as_its_warning_recommends():
    found = solved("threshold")
    assert found.value == pytest.approx(11.557, abs=1e-3)
    assert 0.301 in printed(found)[0].points
    assert 0.301 in found.to_frame()["dose"].tolist()
    kept = found.value / cd.criterion(found.problem, printed(found))
    assert f"They keep {kept:.1%} of that efficiency" in str(found)
    assert kept > 0.99
    assert re.search(r"no one can give.*just above 0.3,.*Give 0.301", found.warnings[0])


def test_noise_around_dose_zero_is_zero():
    assert solved("zero_dose_noise").designs[0].points.tolist() == [-1, 0, 1]


def test_a_typed_dose_stands_for_the_listed_one():
    study = EXAMPLE | {"doses": [0, 0.1, 1 / 3, 0.5, 0.6, 0.7, 0.8, 1], "space": None}
    problem = cd.Problem.from_dict(study)
    typed, meant = (cd.Design(points) for points in ([2e-13, 0.333333, 1], [0, 1 / 3, 1]))
    assert cd.efficiency(problem, typed) == cd.efficiency(problem, meant)
    with refused("dose 0.33, which is not in doses"):
        cd.efficiency(problem, cd.Design([0, 0.33, 1]))


@pytest.mark.slow
def test_a_control_with_a_logit_in_log_dose_carries_no_information():
    found = solved("log_dose_control")
    assert found.status == "optimal"
    assert min(design.points.min() for design in found.designs) > 0


def test_too_few_subjects_print_as_weights_with_the_reason():
    text = str(solved("too_few_subjects"))
    assert "n = 4 is too few subjects" in text
    assert "weight" in text


def test_whole_numbers_are_a_ratio_and_limits_may_be_the_studys():
    problem = make(doses=[0, 0.5, 1], allocation=[2, 1], min_weights=0.1)
    assert problem.allocation == pytest.approx([2 / 3, 1 / 3])
    assert [group.min_weights for group in problem.groups] == [0.1, 0.1]


@pytest.mark.slow
def test_any_designs_get_a_true_bound_and_efficiency(problem, solution):
    random, pairs = np.random.default_rng(0), [[cd.Design([0.6, 0.8, 1]), cd.Design([0, 0.5, 1])]]
    for size in random.integers(3, 7, 25):
        points = random.uniform(size=(2, size)) ** random.choice([0.2, 1, 4], (2, 1))
        pairs.append([cd.Design(each, random.dirichlet([0.7] * size)) for each in points])
    for designs in pairs:
        truth = solution.value / plain.criterion(EXAMPLE, designs)
        assert cd.evaluate(problem, designs).efficiency == pytest.approx(truth, rel=1e-4)
        assert 0 < cd.certify(problem, designs).efficiency_bound <= truth * (1 + 1e-4)


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("unequal_groups", r"27\.8% narrower"),
        slow("assay", r"(1[5-9]|2[0-4])\.\d% narrower than with a dilution series"),
    ],
)
def test_the_report_compares_with_what_one_would_otherwise_run(name, gain, tmp_path):
    cd.report(solved(name), tmp_path / "page.html")
    assert re.search(gain, (tmp_path / "page.html").read_text())
