"""Fits of steep curves, and fits from guesses in the wrong units."""

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd

from .helpers import FAULTS, refused, slow

COLUMNS = {"group": "compound", "dose": "conc"}
HILL = "bottom + (top - bottom) / (1 + (ed50 / t)^hill)"
OWN_HILL = cd.models.formula(HILL, {"bottom": 0, "top": 1, "ed50": 500, "hill": 1})


@pytest.mark.parametrize("model", ["LL.4", slow("W2.4"), slow(OWN_HILL)])
def test_steep_curves_are_fitted_within_their_jump(model):
    found = cd.screen(FAULTS / "steep_clipped.csv", model=model, response="fraction", **COLUMNS)
    below = np.tile([180, 540, 1620], 4)
    assert (found["status"] == "fitted").all()
    assert found["dose"].between(below, 3 * below).all()


def test_a_jump_leaves_only_the_scatter_of_its_plateaus():
    own = pd.read_csv(FAULTS / "steep_clipped.csv").query("compound == 's05'")
    found = cd.fit("LL.4", own["conc"], own["fraction"])
    bottom = own["fraction"][own["conc"] < 1620]
    assert found.converged
    assert found.rss == pytest.approx(((bottom - bottom.mean()) ** 2).sum(), rel=1e-6)


EVEN_DOSES = np.repeat(np.linspace(0, 8e-9, 8), 2)
DILUTIONS = np.repeat(np.r_[0, np.geomspace(1e-11, 1e-7, 7)], 2)


@pytest.mark.parametrize(
    ("text", "dose", "truth"),
    [
        ("a + b / (1 + exp((m - t) / s))", EVEN_DOSES, {"a": 5, "b": 90, "m": 4e-9, "s": 9e-10}),
        slow("a + b * exp(-k * t)", EVEN_DOSES, {"a": 1e5, "b": 1e6, "k": 6e8}),
        slow("a + b * t^h / (k + t^h)", DILUTIONS, {"a": 1e5, "b": 1e6, "k": 2e-12, "h": 1.3}),
        slow("a*t/(k+t) + b*t/(q+t)", DILUTIONS, {"a": 1, "k": 5e-11, "b": 1, "q": 2e-8}),
        slow("exp(-(t / c)^h)", EVEN_DOSES, {"c": 3e-9, "h": 2}),
    ],
)
def test_guesses_of_1_find_the_fit_at_molar_doses(text, dose, truth):
    right = cd.models.formula(text, truth)
    means = np.asarray(right(dose))
    y = means + np.random.default_rng(0).normal(0, 0.02 * np.ptp(means), (6, dose.size))
    least = [cd.fit(right, dose, each).rss for each in y]
    far = cd.models.formula(text, dict.fromkeys(truth, 1))
    assert cd.fit(far, dose, y[0]).rss == pytest.approx(least[0], rel=1e-6)
    assert cd.fit(far, dose, y).rss == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_a_plan_blames_guesses_that_are_far_from_the_doses():
    model = cd.models.formula("b * t / (k + t)", {"b": 1, "k": 1})
    with refused("k = 1, and the doses go up to 1e-07: check that the guesses"):
        cd.solve(cd.Problem([cd.Group(model)] * 2, (0, 1e-7), target="potency"))
