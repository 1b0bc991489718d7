"""The likelihood band, the warning for a small n, and designs chosen by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import curvedesign_jax as cd
from benchmarks import plain_profile

from .helpers import DOSES, make, slow
from .test_analysis import analysed, counts, plate
from .test_inference import LINES

LIMITS = {"ed50": (0.001, 1.5), "delta": (0.1, 2)}


def noisy_trial(seed):
    dose, random = np.repeat([0, 0.05, 0.2, 0.6, 1], 20), np.random.default_rng(seed)
    y = [group.model(dose) + 1.478 * random.normal(size=100) for group in make().groups]
    return pd.DataFrame({"group": np.repeat([*"ab"], 100), "dose": [*dose] * 2, "y": np.ravel(y)})


def check_against_scipy(found, limits, places):
    profile, band = plain_profile.of_fits(found.fits, limits, 3), found.band
    for k in places:
        for edge in (band.lower[k], band.upper[k]):
            # A band that stopped in a local minimum would end where SciPy's W is still smaller.
            excess = profile.excess(band.doses[k], edge)
            assert excess == pytest.approx(band.critical_value, rel=3e-3)


@pytest.mark.parametrize("seed", [0, *map(slow, (1, 2, 3))])
def test_the_likelihood_band_is_scipys_profile_where_the_data_are_mostly_noise(seed):
    found = analysed(noisy_trial(seed), models="emax,exponential", limits=LIMITS, band="likelihood")
    check_against_scipy(found, LIMITS, [0, 20, 45, 70, -1])
    assert found.smallest_margin >= max(-found.band.lower.min(), found.band.upper.max())
    assert "unreliable" not in found.verdict


def test_the_likelihood_band_of_binary_data_is_scipys_profile():
    options = {"family": "binomial", "total": "of", "band": "likelihood"}
    check_against_scipy(analysed(counts("binomial"), models="linear", **options), {}, [0, 50, -1])


@pytest.mark.slow
def test_for_lines_the_likelihood_band_is_the_papers():
    wald, likelihood = (
        analysed(noisy_trial(0), models="linear", shared=["e0"], band=band, replicates=1999).band
        for band in ("wald", "likelihood")
    )
    assert likelihood.critical_value**0.5 == pytest.approx(stats.t.ppf(0.975, 197), rel=0.05)
    assert likelihood.upper == pytest.approx(wald.upper, abs=0.02)


@pytest.mark.slow
def test_a_profile_interval_of_potency_is_open_where_the_data_set_no_bound():
    options = {"target": "potency", "band": "likelihood"}
    sharp, wald = (analysed(plate((10, 30), 1), **options | x) for x in ({}, {"band": "wald"}))
    for end in ("lower", "upper"):
        assert sharp.comparisons[0][end] == pytest.approx(wald.comparisons[0][end], rel=0.02)
    found = analysed(plate((10, 20_000)), margin=1e6, **options)
    assert (found.comparisons[0]["lower"], found.comparisons[0]["open"]) == (0, ["lower"])
    assert "open at its lower end" in str(found)
    assert not found.similar


@pytest.mark.slow
def test_at_the_papers_setting_the_likelihood_band_is_narrow_and_covers(solution):
    found = cd.simulate(
        solution.problem, solution, 200, band="likelihood", trials=400, replicates=39
    )
    assert found.width == pytest.approx(1.86, rel=0.1)
    assert found.coverage > 0.925


def test_the_sample_size_can_use_the_likelihood_band():
    options = {"width": 0.5, "trials": 100, "replicates": 39, "band": "likelihood"}
    found = cd.sample_size(LINES, cd.Design([0, 1]), **options)
    # The largest standard error is at an end, and the band of a line is within χ² on two.
    assert found.n == pytest.approx(8 * 1.478**2 * 4 * 5.5 / 0.25, rel=0.15)
    assert found.band == "likelihood"


def with_noise(sigma, **options):
    return make({"sigma": sigma}, {"sigma": sigma}, n=200, **options)


@pytest.mark.parametrize(("sigma", "doubted"), [(1.478, True), (0.5, True), (0.05, False)])
def test_large_sample_theory_is_doubted_where_it_fails(sigma, doubted):
    found = cd.solve(with_noise(sigma))
    assert ["--simulated" in each for each in found.warnings] == [True] * doubted
    assert len(cd.evaluate(found.problem, found).warnings) == doubted
    if not doubted:
        trial = cd.simulate(found.problem, found, trials=300, replicates=99)
        assert found.expected_width == pytest.approx(trial.width, rel=0.06)


@pytest.mark.slow
def test_a_simulated_design_beats_the_optimum_and_the_usual_doses(optimised_code):
    found = cd.simulated_design(with_noise(0.5))
    own, optimum, usual = (each["width"] for each in found.figures.values())
    assert own < 0.93 * min(optimum, usual)
    assert [sum(each["counts"]) for each in found.to_dict()["designs"]] == [100, 100]
    assert "no certificate" in str(found)


@pytest.mark.slow
def test_a_simulated_design_keeps_to_lists_and_limits_and_tends_to_the_optimum(optimised_code):
    problem = with_noise(0.5, doses=DOSES, min_weights=[0.4] + [0] * 7)
    found = cd.simulated_design(problem, 200_000)
    assert cd.efficiency(problem, found) > 0.97
