"""Seeded properties, and the faults that are common among design tools."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.harness import study_of
from benchmarks.random_problems import OPTIONS, random_study, refuted
from curvedesign_jax._search import pipeline

from .helpers import EXAMPLE, OPTIMUM, SAME_DESIGN, refused, slow


def solved(study, **options):
    return cd.solve(cd.Problem.from_dict(study), "newton", **options)


@pytest.mark.parametrize(
    ("models", "options"),
    [
        (("beta", "logistic"), ("region", "allocation", "spaces")),
        slow(("sigmoid_emax", "emax"), ("finite p", "shared", "observed")),
        (("loglinear", "emax"), ("common", "allocation", "binomial")),
    ],
)
def test_numpy_cannot_refute_or_beat_a_certified_design(models, options):
    for seed in range(5):
        random = np.random.default_rng(seed)
        study = random_study(random, models, options)
        found = solved(study)
        assert (found.status, refuted(study, found)) == ("optimal", None)
        for scale in (1e-2, 1e-4):
            shaken = []
            for k, design in enumerate(found.designs):
                points, weights = np.array([design.points, design.weights]) * np.exp(
                    scale * random.normal(size=(2, len(design.points)))
                )
                shaken.append(
                    cd.Design(np.clip(points, *plain.ends_of(study, k)), weights / weights.sum())
                )
            shaken = shaken[:1] * 2 if "common" in options else shaken
            assert (
                plain.criterion(study, shaken, found.allocation)
                >= found.value * found.efficiency_bound
            )


@pytest.mark.parametrize("option", OPTIONS)
def test_studies_survive_a_file(option, tmp_path):
    stored = cd.Problem.from_dict(
        random_study(np.random.default_rng(0), ("beta", "emax"), (option,))
    ).to_dict()
    (tmp_path / "study.json").write_text(json.dumps(stored))
    assert cd.load(tmp_path / "study.json").to_dict() == stored


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
@pytest.mark.slow
def test_units_change_nothing(solution, unit):
    first = ("emax", {"e0": 5 / unit, "emax": -1 / unit, "ed50": 0.2 * unit})
    found = solved(
        study_of(
            first,
            ("exponential", {"base": 0, "scale": unit, "delta": 0.28 * unit}),
            space=[0, unit],
        )
    )
    assert found.value == pytest.approx(OPTIMUM, rel=1e-8)
    assert found.designs[0].points / unit == pytest.approx(
        solution.designs[0].points, abs=SAME_DESIGN
    )


def test_swapping_and_reparameterising_change_nothing(problem, solution):
    rate = cd.models.formula("a + exp(b + c * t)", {"a": 0.183, "b": np.log(0.017), "c": 1 / 0.28})
    found = cd.solve(cd.Problem((cd.Group(rate, 1.478), problem.groups[0]), space=(0, 1)), "newton")
    assert found.value == pytest.approx(OPTIMUM, rel=1e-8)
    assert found.designs[1].weights == pytest.approx(solution.designs[0].weights, abs=SAME_DESIGN)


@pytest.mark.slow
def test_a_finer_mesh_and_a_larger_swarm_still_work(problem, monkeypatch):
    sizes = []
    explore = pipeline.explore
    monkeypatch.setattr(
        pipeline, "explore", lambda *given: sizes.append(given[1].particles) or explore(*given)
    )
    found = cd.solve(problem, key=0, particles=1000, mesh=5000)
    assert sizes == [1000]
    assert found.value == pytest.approx(OPTIMUM, rel=1e-8)


@pytest.mark.parametrize("region", [[0, 1], [0.5, 1]])
def test_a_steep_sigmoid_keeps_its_tiny_weights_and_dose_zero(region):
    steep = ("sigmoid_emax", {"e0": 0, "emax": 1, "ed50": 0.06, "hill": 7})
    study = study_of(steep, steep, region=region)
    found = solved(study)
    assert (found.status, refuted(study, found), found.designs[0].points[0]) == ("optimal", None, 0)
    assert (found.designs[0].weights.min() < 1e-3) == (region[0] > 0)


@pytest.mark.slow
def test_a_steep_logistic_on_negative_doses_does_not_overflow():
    steep = ("logistic", {"e0": 0, "emax": 1, "ed50": -3.21, "delta": 1e-5})
    # Equal models have the value Σ d σ² / γ.
    assert solved(study_of(steep, steep, space=[-10, 0])).value == pytest.approx(
        16 * 1.478**2, rel=1e-6
    )


def bump(t, p):
    return (
        p["a"]
        + p["b"] * t
        + p["c"] * jnp.exp(-(((t - p["at"]) / p["width"]) ** 2)) * p["narrow"]
        + p["c"] * jnp.abs(t - p["at"]) * (1 - p["narrow"])
    )


@pytest.mark.parametrize("narrow", [1, 0], ids=["narrow feature", "kink"])
@pytest.mark.slow
def test_a_feature_between_mesh_points_is_found(narrow):
    values = {"a": 0, "b": 1, "c": 1, "at": 0.31371, "width": 1e-6, "narrow": narrow}
    group = cd.Group(cd.Model(bump, values, known=["at", "width", "narrow"]))
    found = cd.solve(cd.Problem((group, group), space=(0, 1)), "newton")
    assert found.status == "optimal"
    assert found.value == pytest.approx(12, rel=1e-6)
    assert found.designs[0].points == pytest.approx([0, 0.31371, 1], abs=1e-6)


def test_a_peak_hidden_in_the_first_cell_counts():
    study = random_study(np.random.default_rng([5, 357]), ("beta", "emax"), ("fixed",))
    found = solved(study)
    assert found.status == "optimal"
    assert found.value == pytest.approx(
        plain.criterion(study, found.designs, found.allocation), rel=1e-8
    )


@pytest.mark.parametrize("seed", [243, 1829, 3471])
def test_twin_peaks_with_a_dip_between_mesh_points_both_count(seed):
    study = random_study(np.random.default_rng([0, seed]), ("emax", "emax"), ("doses", "shared"))
    found = solved(study)
    doses = np.linspace(*plain.ends_of(study), 100_001)
    highest = plain.Information(study, found.designs, found.allocation).variance(doses).max()
    assert (found.status, found.value) == ("optimal", pytest.approx(highest, rel=1e-8))


@pytest.mark.slow
def test_a_large_p_does_not_magnify_the_traces_on_a_plateau():
    models, options = ("exponential", "logistic"), ("finite p", "doses")
    study = random_study(np.random.default_rng([12, 30]), models, options)
    found = solved(study)
    assert (found.status, refuted(study, found)) == ("optimal", None)


@pytest.mark.parametrize("p", [20, 100, 250])
def test_a_spike_at_dose_zero_counts_in_a_finite_norm(p):
    cusp = ("sigmoid_emax", {"e0": 0, "emax": 1, "ed50": 0.3, "hill": 0.5})
    study = study_of(cusp, "emax", p=p)
    study["groups"][0]["design"] = {"points": [0.02, 0.1, 0.3, 0.6, 1], "weights": [0.2] * 5}
    found = solved(study)
    assert found.status == "optimal"
    assert found.value == pytest.approx(plain.criterion(study, found.designs), rel=1e-8)


@pytest.mark.slow
def test_a_range_too_small_to_tell_the_parameters_apart_is_named():
    assert solved(EXAMPLE | {"space": [0, 1e-3]}).value == pytest.approx(12 * 1.478**2, rel=1e-4)
    with refused("cannot be estimated"):
        solved(EXAMPLE | {"space": [0, 1e-9]})
