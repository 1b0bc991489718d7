"""Scenarios as shapes, each one's figures, few doses, dropout, and placebo-adjusted curves."""

import itertools

import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks.shapes import FIVE_SHAPES

from .helpers import SAME_VALUE, refused
from .users_cases import EXAMPLES

DOSES = np.array([0, 0.05, 0.15, 0.3, 0.6, 1])
GRID = np.linspace(0, 1, 2001)


def pair(sigma=1.0, **options):
    return [
        cd.Group(cd.models.emax(0.2, 1, x), sigma, name, **options)
        for name, x in (("a", 0.2), ("b", 0.4))
    ]


def variance(model, design, kept=1.0, adjusted=False):
    rows = model.gradient(design.points)
    information = rows.T @ (rows * (design.weights * kept / 2)[:, None])
    wanted = model.gradient(GRID) - (model.gradient(0.0) if adjusted else 0)
    return (wanted @ np.linalg.inv(information) * wanted).sum(1)


def test_a_shape_gives_the_curves_of_dosefindings_mods():
    short, spelled = cd.load(EXAMPLES / "unknown_shape.toml"), cd.load(FIVE_SHAPES)
    for ours, theirs in zip(short.scenarios, spelled.scenarios, strict=True):
        for key, value in theirs.set.items():
            found = ours.set[key.replace("Rest", "rest")]
            assert found == (value if isinstance(value, str) else pytest.approx(value, rel=0.025))
    assert cd.Problem.from_dict(short.to_dict()).to_dict() == short.to_dict()


def test_one_group_may_differ_within_a_shape():
    changes = {
        "shape": "LL.4",
        "placebo": 5,
        "max_effect": -2,
        "ed50": 0.3,
        "hill": 2,
        "b.max_effect": -1,
    }
    found = cd.Problem(pair(), space=(0, 1), scenarios=[{"set": changes}]).scenarios[0].set
    assert [found[f"{name}.top"] for name in "ab"] == pytest.approx([5 - 2 * 1.09, 5 - 1.09])
    for changes, message in (
        ({"shape": "emax"}, "guess at ed50"),
        ({"shape": "linear", "ed50": 1}, "ed50"),
    ):
        with refused(message):
            cd.Problem(pair(), space=(0, 1), scenarios=[{"set": changes}])


@pytest.mark.slow
@pytest.mark.parametrize("common", [True, False])
def test_the_best_subset_is_that_of_trying_them_all(common):
    problem = cd.Problem(pair(), doses=DOSES, max_doses=3, common_design=common, n=14)
    found = cd.solve(problem)
    subsets = [np.isin(range(6), each) * 1.0 for each in itertools.combinations(range(6), 3)]
    values = []
    for limits in (
        zip(subsets, subsets, strict=True) if common else itertools.product(subsets, subsets)
    ):
        groups = [cd.Group(g.model, max_weights=x) for g, x in zip(pair(), limits, strict=True)]
        values.append(cd.solve(cd.Problem(groups, doses=DOSES, common_design=common)).value)
    assert (found.status, found.value) == ("optimal", pytest.approx(min(values), rel=SAME_VALUE))
    assert cd.solve(cd.Problem(pair(), doses=DOSES, common_design=common)).value < found.value * (
        1 - 1e-5
    )
    assert all(
        each.points.size == 3 for each in (*found.designs, *cd.exact_design(problem).designs)
    )
    assert not common or cd.certify(problem, found).status == "optimal"
    assert "cannot check the shape" in str(found).splitlines()[2]
    with refused("more than max_doses"):
        cd.evaluate(problem, cd.Design(DOSES))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": (0, 1), "max_doses": 3}, "chooses from a list"),
        ({"doses": np.linspace(0, 1, 101), "max_doses": 4}, "too long a list"),
        ({"doses": DOSES, "max_doses": 4, "min_weights": 0.01}, "more than max_doses"),
        ({"doses": DOSES, "dropout": 1}, "share from 0"),
        ({"doses": DOSES, "dropout": [0.1, 0.2]}, "2 entries for 6"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with refused(message):
        cd.Problem(pair(), **options)


@pytest.mark.slow
def test_dropout_and_adjustment_give_numpys_variance_and_are_certified():
    dropout = np.array([0.5, 0, 0.1, 0.1, 0.2, 0.4])
    problem = cd.Problem(pair(0.1), doses=DOSES, dropout=dropout, target="placebo_adjusted", n=4000)
    found = cd.solve(problem)

    def value(designs):
        pairs = zip(problem.groups, designs, strict=True)
        each = (
            variance(g.model, d, np.interp(d.points, DOSES, 1 - dropout), True) for g, d in pairs
        )
        return 0.01 * sum(each).max()

    assert (found.status, found.value) == ("optimal", pytest.approx(value(found.designs), rel=1e-5))
    random = np.random.default_rng(0)
    for _ in range(20):
        mixed = [
            np.interp(DOSES, d.points, d.weights) * np.isin(DOSES, d.points)
            + 0.02 * random.random(6)
            for d in found.designs
        ]
        assert value([cd.Design(DOSES, w / w.sum()) for w in mixed]) > found.value
    simulated = cd.simulate(problem, found, trials=200)
    assert simulated.width == pytest.approx(found.expected_width, rel=0.05)
    assert simulated.coverage > 0.9
    assert "enrolled, of whom about" in str(found)
    assert cd.Problem.from_dict(problem.to_dict()).to_dict() == problem.to_dict()


@pytest.mark.slow
def test_earlier_subjects_do_not_drop_out():
    earlier = cd.Observed([0, 0.3, 1], [10, 10, 10])
    halved, whole = (
        cd.criterion(
            cd.Problem(pair(observed=earlier), doses=DOSES, n=n, dropout=share), cd.Design(DOSES)
        )
        / n
        for n, share in ((200, 0.5), (100, 0.0))
    )
    assert halved == pytest.approx(whole)


@pytest.mark.slow
def test_a_rival_design_has_each_scenarios_figure():
    found = cd.evaluate(cd.load(FIVE_SHAPES), cd.Design([0, 10, 25, 50, 100]))
    assert found.widening == pytest.approx(0.61, abs=0.01)
    assert [found.scenarios[k]["widening"] for k in (0, 2)] == pytest.approx([0.02, 0.61], abs=0.01)
    assert "That is for the worst scenario, number 3" in str(found)


@pytest.mark.slow
def test_a_trial_is_sized_for_the_guess_the_mean_or_the_worst(tmp_path):
    lines = [cd.Group(cd.models.linear(0, 1), 1.0, name) for name in "ab"]
    guesses = [{"set": {}, "weight": 3}, {"set": {"a.sigma": 2, "b.sigma": 2}}]
    problem = cd.Problem(lines, space=(0, 1), scenarios=guesses)
    options = {"width": 0.5, "trials": 60, "replicates": 99}
    guess, mean, worst = (
        cd.sample_size(problem, **options, over=x) for x in ("guess", "mean", "worst")
    )
    assert [mean.n / guess.n, worst.n / guess.n] == pytest.approx([1.25**2, 4], rel=0.02)
    assert [each["width"] for each in guess.scenarios] == pytest.approx([0.5, 1], rel=0.01)
    assert "These figures are for scenario 2, the worst" in str(worst)
    cd.report(
        cd.simulate(problem, n=400, margin=0.6, trials=20, tests=["band"]), tmp_path / "page.html"
    )
    assert "power, band test" in (tmp_path / "page.html").read_text()
