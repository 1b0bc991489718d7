"""The shapes that drc names, against its own formulas and fits."""

import json

import numpy as np
import pytest
from scipy.special import ndtr

import curvedesign_jax as cd
from curvedesign_jax._curves.builtin import SHAPES

from .helpers import HERE, SAME_VALUE, refused, slow

DRC = HERE.parents[1] / "shared" / "data" / "drc"
T = np.array([0.1, 1, 3, 10, 30, 100, 1000])
# As drc writes them, with its b, c, d, e and f.
IN_DRC = {
    "LL.4": lambda x, b, c, d, e: c + (d - c) / (1 + np.exp(b * np.log(x / e))),
    "LL.5": lambda x, b, c, d, e, f: c + (d - c) / (1 + np.exp(b * np.log(x / e))) ** f,
    "W1.4": lambda x, b, c, d, e: c + (d - c) * np.exp(-np.exp(b * np.log(x / e))),
    "W2.4": lambda x, b, c, d, e: c + (d - c) * (1 - np.exp(-np.exp(b * np.log(x / e)))),
    "LN.4": lambda x, b, c, d, e: c + (d - c) * ndtr(b * np.log(x / e)),
    "BC.5": lambda x, b, c, d, e, f: c + (d - c + f * x) / (1 + np.exp(b * np.log(x / e))),
}
OURS = {
    "LL.4": (cd.models.log_logistic(0.1, 0.8, 10, -1.7), (1.7, 0.1, 0.8, 10)),
    "LL.5": (
        cd.models.log_logistic(0.1, 0.8, hill=1.7, location=10, asymmetry=0.6),
        (-1.7, 0.1, 0.8, 10, 0.6),
    ),
    "W1.4": (cd.models.weibull(0.1, 0.8, 10, -1.2), (1.2, 0.1, 0.8, 10)),
    "W2.4": (cd.models.weibull(0.1, 0.8, 10, 1.2, kind=2), (1.2, 0.1, 0.8, 10)),
    "LN.4": (cd.models.log_normal(0.1, 0.8, 10, -0.9), (-0.9, 0.1, 0.8, 10)),
    "BC.5": (cd.models.brain_cousens(0.1, 0.6, 10, -2.2, 0.5), (2.2, 0.1, 0.6, 10, 0.05)),
}


@pytest.mark.parametrize("name", OURS)
def test_each_shape_is_drcs_and_is_sound_at_dose_zero(name):
    model, values = OURS[name]
    assert model(T) == pytest.approx(IN_DRC[name](T, *values))
    assert model(0.0) == pytest.approx(IN_DRC[name](1e-100, *values))
    assert model.gradient(0.0) == pytest.approx(model.gradient(1e-100), abs=1e-12)
    assert np.isfinite(model.gradient([1e-300, 1e200])).all()


@pytest.mark.parametrize(
    "name", [name for name, shape in SHAPES.items() if shape.roles and name[-1] not in "23"]
)
def test_each_shapes_equation_is_its_function(name):
    values = {key: 1.2 + 0.3 * k for k, key in enumerate(SHAPES[name].roles)}
    group = {"model": name, "parameters": values}
    model = cd.Problem.from_dict({"groups": [group], "space": [0, 1]}).groups[0].model
    t = np.array([0.1, 0.9])
    assert cd.models.formula(SHAPES[name].equation, values)(t) == pytest.approx(model(t))


@pytest.mark.parametrize("name", ["W1.4", *map(slow, ["LL.4", "LL.5", "W2.4", "LN.4", "BC.5"])])
@pytest.mark.parametrize("family", ["normal", slow("binomial"), slow("poisson")])
def test_a_fit_needs_only_the_name(name, family):
    model = OURS[name][0]
    dose = np.repeat([0, *T], 2)
    if family == "normal":
        found = cd.fit(name, dose * 1e-9, model(dose) + np.tile([0.01, -0.01], 8))
    else:
        found = cd.fit(name, dose * 1e-9, (1e7 * model(dose)).round(), family=family, total=1e7)
    assert found.model(dose * 1e-9) == pytest.approx(model(dose), abs=1e-5)
    assert found.parameters["hill"] == pytest.approx(model.parameters["hill"], rel=1e-3)


@pytest.mark.slow
def test_a_probability_is_planned_for_like_its_logit():
    direct = {"model": "LL.2", "parameters": {"ed50": 10, "hill": 2}}
    logit = {"formula": "hill * log(t / ed50)", "parameters": direct["parameters"]}
    study = {"doses": [0, *T], "target": "potency", "levels": [0.5, 0.9]}
    first, second = (
        cd.solve(cd.Problem.from_dict(study | {"groups": [group | {"family": "binomial"}]}))
        for group in (direct, logit)
    )
    assert (first.status, first.value) == ("optimal", pytest.approx(second.value, rel=SAME_VALUE))
    with refused("bottom of this model is a probability"):
        cd.Group(cd.models.log_logistic(0, 0.9, 10), family="binomial")


@pytest.mark.slow
@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("family", ["normal", "binomial"])
def test_each_shape_is_certified(name, family):
    problem = cd.Problem([cd.Group(OURS[name][0], family=family)], (0, 300))
    found = cd.solve(problem, "newton")
    assert found.status == "optimal"
    if family == "normal":
        # One curve's largest variance at the optimum is its number of parameters.
        assert found.value == pytest.approx(len(OURS[name][1]), rel=1e-6)


CASES = json.loads((DRC / "fits.json").read_text()) if DRC.is_dir() else {}


@pytest.mark.slow
@pytest.mark.skipif(not CASES, reason="drc's data sets have another licence, and are not here.")
@pytest.mark.parametrize("name", CASES or [None])
def test_drcs_fits_need_nothing_but_the_models_name(name):
    case = CASES[name]
    found = cd.analyze(
        DRC / f"{name}.csv",
        group="g",
        dose="dose",
        response="y",
        total="total" if case["family"] == "binomial" else None,
        models=case["model"],
        family=case["family"],
        shared=case["shared"],
        pooled=True,
        target="potency",
        replicates=19,
    )
    assert (
        case["deviance"] * 0.99
        <= sum(fit.rss for fit in found.fits)
        <= case["deviance"] * (1 + 1e-9)
    )
    assert {each["group"]: each["dose"] for each in found.target_doses} == pytest.approx(
        case["ed50"], rel=0.01
    )
