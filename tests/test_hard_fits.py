"""Fits of steep curves, with held parameters, and from guesses in the wrong units."""

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd

from .helpers import FAULTS, slow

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
