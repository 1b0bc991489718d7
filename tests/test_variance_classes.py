"""A variance of the dose and the mean: a user's function, and the architecture page's class."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import curvedesign_jax as cd
from curvedesign_jax._curves.noise import VarianceFunction

from .helpers import HERE, SAME_VALUE, refused

FLOOR = 15.0
DOSE = np.repeat([0, 0.3, 1, 3, 10, 30, 100], 4)
COLUMNS = {"group": "group", "dose": "dose", "response": "y"}


@pytest.fixture(scope="module", params=["class", "function"])
def variance(request):
    if request.param == "function":
        return lambda dose, mean: FLOOR**2 + mean**2
    page = (HERE.parent / "docs" / "architecture.md").read_text()
    names = {"jax": jax, "dataclasses": dataclasses, "VarianceFunction": VarianceFunction}
    exec(re.search(r"```text\n(@jax[^`]*class AboveBackground[^`]*)```", page)[1], names)
    return names["AboveBackground"](FLOOR)


def emax(theta, dose=DOSE):
    return theta[0] + theta[1] * dose / (theta[2] + dose)


@pytest.fixture(scope="module")
def table():
    # The mean crosses 0, which a power of the mean would not allow.
    mean = emax([-10, 110, 4])
    noise = 0.1 * np.hypot(FLOOR, mean) * np.random.default_rng(0).normal(size=DOSE.size)
    return {"group": ["a"] * DOSE.size, "dose": DOSE, "y": mean + noise}


@pytest.fixture(scope="module")
def reweighted_fit(table):
    theta = np.array([-10.0, 110, 4])
    for _ in range(30):
        root = np.hypot(FLOOR, emax(theta))
        theta = least_squares(
            lambda x, root=root: (table["y"] - emax(x)) / root, theta, xtol=1e-14, ftol=1e-14
        ).x
    return dict(zip(("e0", "emax", "ed50"), theta, strict=True))


def test_an_analysis_weights_by_the_fitted_mean(variance, table, reweighted_fit):
    (fit,) = cd.analyze(table, **COLUMNS, models="emax", variance=variance, target="potency").fits
    assert fit.parameters == pytest.approx(reweighted_fit, rel=1e-5)
    assert fit.to_group().variance(1.0, 20.0) == FLOOR**2 + 400


@pytest.mark.slow
def test_a_screen_weights_by_the_fitted_mean(variance, table, reweighted_fit):
    (row,) = cd.screen(table, **COLUMNS, model="emax", variance=variance).to_dict("records")
    assert {name: row[name] for name in reweighted_fit} == pytest.approx(reweighted_fit, rel=1e-4)


@pytest.mark.slow
def test_a_plan_and_its_simulation_take_the_variance_at_the_mean(variance):
    def problem(variance):
        groups = [cd.Group(cd.models.emax(-10, 110, 4), 0.1, variance=variance)] * 2
        return cd.Problem(groups, (0, 100), n=120)

    of_dose = problem(lambda dose: FLOOR**2 + emax([-10, 110, 4], dose) ** 2)
    solution = cd.solve(problem(variance))
    assert solution.value == pytest.approx(cd.solve(of_dose).value, rel=SAME_VALUE)
    widths = [
        cd.simulate(each, solution.designs, trials=50, replicates=39).width
        for each in (solution.problem, of_dose)
    ]
    assert widths[0] == pytest.approx(widths[1], rel=0.02)


def test_a_variance_that_is_not_above_0_is_refused(table):
    with refused("not a number above 0 at dose 0, where the mean"):
        cd.analyze(table, **COLUMNS, models="emax", variance=lambda dose, mean: mean)
