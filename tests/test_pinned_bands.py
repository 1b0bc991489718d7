"""Bands where a standard error vanishes, and combinations of the options of an analysis."""

import itertools

import numpy as np
import pytest
from scipy.stats import chi2

import curvedesign_jax as cd
from benchmarks import combinations, pinned

DOSES = np.tile([0, 10, 25, 50, 100.0], 2)
TRUTH = -0.2 - 1.064 * DOSES**3 / (40**3 + DOSES**3)
MEANS = {"group": np.repeat(["a", "b"], 5), "dose": DOSES, "sd": 0.8, "n": 400}
MEANS["y"] = TRUTH + np.random.default_rng(1).normal(0, 0.04, 10)
COLUMNS = {"group": "group", "dose": "dose", "response": "y", "sd": "sd", "n": "n"}


@pytest.mark.parametrize(
    "options",
    [
        {"models": "sigmoid_emax"},
        {"models": "sigmoid_emax", "band": "likelihood"},
        pytest.param({"candidates": ["emax", "sigmoid_emax", "linear"]}, marks=pytest.mark.slow),
    ],
    ids=["wald", "likelihood", "candidates"],
)
def test_a_placebo_adjusted_band_is_as_narrow_as_one_that_leaves_out_the_low_doses(options):
    band = cd.analyze(MEANS, **COLUMNS, **options, target="placebo_adjusted", replicates=199).band
    # On the doses from 10 up, the band is 0.44 wide.
    assert np.max(band.upper - band.lower) == pytest.approx(0.44, rel=0.1)
    assert band.critical_value ** (2 if band.method == "wald" else 1) < chi2.ppf(0.95, DOSES.size)
    assert band.lower[0] == band.upper[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "band"), [("placebo-adjusted", "likelihood"), ("a shared placebo", "Wald")]
)
def test_pinned_bands_cover_and_are_narrow(study, band):
    found = pinned.figures(study, band, 100)
    assert found["coverage"] >= 0.9
    assert found["over that from dose 10"] <= pinned.MOST_WIDENING


@pytest.mark.slow
def test_a_well_determined_target_dose_has_a_closed_interval_over_candidates():
    over_shapes = combinations.Combination("target_dose", "likelihood", candidates=True)
    table = combinations.draw(over_shapes, 0)
    widths = [
        combinations.trial(each, table, 0)[2]
        for each in (over_shapes, over_shapes._replace(candidates=False))
    ]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_drawn_combination_is_refused_with_a_way_out_or_holds_its_level(seed):
    for combination in itertools.islice(combinations.drawn_combinations(seed), 50):
        if (reason := combinations.refusal(combination)) is None:
            break
        assert reason.count(". ") >= 1
    found = combinations.figures(combination, 20)
    # With a true coverage of 95%, 20 trials have five misses once in 400 times.
    assert found["coverage"] >= 0.8
    assert found["similar"] <= 0.2
    assert found["widening"] <= combinations.MOST_WIDENING
