import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.harness import study_of
from benchmarks.random_problems import MODELS
from curvedesign_jax._analysis.bands.margin_test import MarginTest
from curvedesign_jax._analysis.contrasts import Comparison
from curvedesign_jax._analysis.options.margins import Margin
from curvedesign_jax._curves.builtin import as_model
from curvedesign_jax._curves.noise import Noise
from curvedesign_jax._estimation.arm import observed_arm
from curvedesign_jax._estimation.best_fit import fit_jointly, fit_separately
from curvedesign_jax._estimation.regression import Regression

from .helpers import approx_estimates, refused

DOSE = np.repeat([0, 0.05, 0.2, 0.4, 0.6, 0.8, 1], 10)
COLUMNS = {"group": "arm", "dose": "dose", "response": "y"}


def trial(seed=0, noise=0.1):
    means = np.concatenate([0.25 + 0.5 * DOSE, 0.2 + 0.7 * DOSE / (0.3 + DOSE)])
    y = means + noise * np.random.default_rng(seed).normal(size=means.size) * np.repeat(
        [1, 2], DOSE.size
    )
    return pd.DataFrame({"arm": np.repeat(["a", "b"], DOSE.size), "dose": np.tile(DOSE, 2), "y": y})


def analysis_of(frame, **options):
    return cd.analyze(frame, **COLUMNS, **({"models": "linear,emax", "replicates": 199} | options))


TRUTHS = {
    "sigmoid_emax": lambda u: {"e0": 1, "emax": -2, "ed50": 0.3 * u, "hill": 3},
    "exponential": lambda u: {"base": 1, "scale": 0.1, "delta": 0.3 * u},
    "logistic": lambda u: {"e0": 1, "emax": 2, "ed50": 0.5 * u, "delta": 0.1 * u},
    "beta": lambda u: {"e0": 1, "emax": -2, "delta1": 1.5, "delta2": 0.8, "scal": 1.2 * u},
    "loglinear": lambda u: {"e0": 1, "slope": -2, "offset": 0.1 * u},
    "quadratic": lambda u: {"e0": 1, "b1": 2 / u, "b2": -1 / u**2},
}


@pytest.mark.parametrize("name", [name for name in MODELS if name in TRUTHS])
def test_built_in_models_need_no_start_in_any_unit(name):
    for unit, scale in ((1e-7, 1e5), (1e6, 1e-6)):
        truth = TRUTHS[name](unit)
        mean = plain.mean_and_gradient({"model": name, "parameters": truth}, DOSE * unit)[0]
        found = cd.fit(name, DOSE * unit, scale * (mean + np.tile([0.01, -0.01], DOSE.size // 2)))
        assert found.model(DOSE * unit) / scale == pytest.approx(mean, abs=1e-7)
        assert not found.flagged


def test_a_dose_for_each_subject_gives_the_least_squares_line():
    random = np.random.default_rng(0)
    dose = random.uniform(size=400)
    y = 1 + 2 * dose + random.normal(size=dose.size)
    slope, intercept = np.polyfit(dose, y, 1)
    found = cd.fit("linear", dose, y)
    assert list(found.parameters.values()) == pytest.approx([intercept, slope])
    assert found.rss == pytest.approx(((y - intercept - slope * dose) ** 2).sum())


def test_many_fits_match_scipy_and_noise_is_flagged():
    y = np.random.default_rng(0).normal(size=(40, DOSE.size)) + np.repeat(
        [[3], [0]], 20, 0
    ) * DOSE / (0.2 + DOSE)
    found = cd.fit("emax", DOSE, y)
    for row, rss in zip(y, found.rss, strict=True):
        fits = [
            optimize.least_squares(
                lambda q, row=row: q[0] + q[1] * DOSE / (q[2] + DOSE) - row,
                [0, 1, ed50],
                bounds=([-np.inf, -np.inf, 0.001], [np.inf, np.inf, 1.5]),
            )
            for ed50 in (0.01, 0.5)
        ]
        assert rss <= 2 * min(each.cost for each in fits) * (1 + 1e-9)
    assert found.flagged[20:].mean() > 0.8 > 0.2 > found.flagged[:20].mean()
    assert found.aic[0] == pytest.approx(
        8 - 2 * stats.norm(0, np.sqrt(found.rss[0] / 70)).logpdf(np.sqrt(found.rss[0] / 70)) * 70
    )
    assert cd.fit("emax", DOSE, np.ones(DOSE.size)).flagged


def test_a_formula_fits_like_the_built_in_model_within_own_limits():
    second = trial()[DOSE.size :]
    typed = cd.models.formula("e0 + emax * t / (ed50 + t)", {"e0": 0, "emax": 1, "ed50": 1})
    fits = [
        cd.fit(model, DOSE, second["y"], limits={"ed50": (0.01, 5)}) for model in (typed, "emax")
    ]
    assert fits[0].parameters == approx_estimates(fits[1])
    with refused("Group 'low' has too few doses"):
        cd.fit("emax", [0, 0, 1, 1], [1, 2, 3, 4], name="low")


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
def test_the_constrained_fit_is_the_best_on_the_margin():
    y = trial()["y"].to_numpy().reshape(2, -1)
    arms = [
        observed_arm(name, as_model(name, 1), Noise(), DOSE, (row, 1 + 0 * row, 0 * row), {}, {})
        for name, row in zip(("linear", "emax"), y, strict=True)
    ]
    regression, apart = fit_separately(Regression(arms))
    fits = fit_jointly(regression, apart)
    t = np.linspace(0, 1, 2001)
    comparison = Comparison(np.array([[1.0, -1.0]]), "curve", t[::20])
    test = MarginTest(regression, comparison, regression.data, fits, None)

    def flat(theta):
        return np.concatenate(regression.by_group(theta))[:, 0]

    def curves(q, t):
        return np.array([q[0] + q[1] * t, q[2] + q[3] * t / (q[4] + t)])

    def loss(q):
        return (((curves(q, DOSE) - y) ** 2).sum(1) / fits.variances[:, 0]).sum()

    found = flat(test.on_margin(Margin(-0.3, 0.3)))
    assert np.abs(np.diff(curves(found, t), axis=0)).max() == pytest.approx(0.3, abs=1e-6)
    for dose in np.linspace(0, 1, 11):
        for sign in (-1, 1):
            constraint = {
                "type": "eq",
                "fun": lambda q, dose=dose, sign=sign: np.diff(curves(q, dose)) - sign * 0.3,
            }
            other = optimize.minimize(
                loss,
                flat(fits.theta),
                constraints=constraint,
                bounds=[(None, None)] * 4 + [(0.001, 1.5)],
            )
            assert loss(found) <= other.fun + 1e-5


def test_verdicts_do_not_depend_on_units_and_agree_with_the_smallest_margin():
    frame = trial()
    found, scaled = (
        analysis_of(frame, margin=0.3),
        analysis_of(frame.assign(dose=frame["dose"] * 1e3, y=frame["y"] * 1e-4), margin=0.3e-4),
    )
    assert scaled.tests["bootstrap"].p_value == found.tests["bootstrap"].p_value
    for name, test in found.tests.items():
        assert scaled.tests[name].smallest_margin == pytest.approx(
            test.smallest_margin * 1e-4, rel=1e-4
        )
        assert test.similar == (test.smallest_margin <= 0.3)
    assert "do not show" in analysis_of(frame, margin=0.01).verdict
    assert found.to_problem(n=50).to_dict()["groups"][1]["parameters"] == found.fits[1].parameters


def test_the_smallest_margin_is_where_the_verdict_turns_and_takes_few_bootstraps(monkeypatch):
    at, calls = MarginTest.at, []
    monkeypatch.setattr(MarginTest, "at", lambda *given: calls.append(1) or at(*given))
    least = analysis_of(trial()).tests["bootstrap"].smallest_margin
    assert len(calls) <= 5
    below, above = (analysis_of(trial(), margin=least * factor) for factor in (0.98, 1.005))
    assert (below.tests["bootstrap"].similar, above.tests["bootstrap"].similar) == (False, True)


def test_a_shared_parameter_is_one_weighted_fit():
    frame = trial()
    found = analysis_of(frame, models="linear", shared=["e0"])
    first = (frame["arm"] == "a").to_numpy()
    root = 1 / np.where(first, *(each.sigma for each in found.fits))
    design = (
        np.c_[np.ones(len(frame)), frame["dose"] * first, frame["dose"] * ~first] * root[:, None]
    )
    expected = np.linalg.lstsq(design, frame["y"] * root)[0]
    assert [
        *found.fits[0].parameters.values(),
        *found.fits[1].parameters.values(),
    ] == pytest.approx(expected[[0, 1, 0, 2]], rel=1e-6)
    assert found.fits[0].standard_errors["e0"] == pytest.approx(
        np.linalg.inv(design.T @ design)[0, 0] ** 0.5, rel=1e-6
    )
    assert (found.band.lower[0], found.band.upper[0]) == (0, 0)
    # Two lines through one point have a one-dimensional band, which is a t interval.
    assert found.band.critical_value == pytest.approx(1.98, abs=0.3)


LINES = cd.Problem.from_dict(
    study_of(("linear", {"e0": 0, "slope": 1}), ("linear", {"e0": 0, "slope": 1.5}))
)


def test_coverage_and_levels_hold_at_the_margin():
    found = cd.simulate(LINES, cd.Design([0, 1]), 4000, margin=0.5, trials=2000, replicates=39)
    assert abs(found.coverage - 0.95) < 0.015
    assert found.power["band"] < 0.03 < found.power["bootstrap"] < 0.065
    assert found.power["pointwise"] == pytest.approx(0.05, abs=0.015)
    assert found.coverage_error == pytest.approx(0.005, abs=0.001)


@pytest.mark.slow
def test_the_sample_size_matches_the_normal_formula_and_the_seed_reproduces_it():
    options = {"margin": 1.0, "power": 0.8, "test": "pointwise", "trials": 1000, "replicates": 19}
    found = cd.sample_size(LINES, cd.Design([0, 1]), **options)
    assert found.n == pytest.approx(8 * 1.478**2 * ((1.645 + 0.842) / 0.5) ** 2, rel=0.12)
    again = cd.simulate(
        LINES, cd.Design([0, 1]), found.n, margin=1.0, tests=["pointwise"], replicates=19
    )
    assert again.to_dict() == found.to_dict()
    with refused("no n shows them"):
        cd.sample_size(LINES, **(options | {"margin": 0.4}))
