"""Any number of groups, dose targets and the log scale."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.random_problems import random_study, refuted
from curvedesign_jax._curves.families import FAMILIES
from curvedesign_jax._curves.model import frozen
from curvedesign_jax._curves.targets import log_dose

from .helpers import DOSES, SAME_VALUE, cases, check_reference, quick_jit, refused, slow

QUICK = ("all pairs", "subgroup", "mean variance on the log", "parallel curves", "one target dose")


def emax_groups(*ed50s, **options):
    return [
        cd.Group(cd.models.emax(0, 1, ed50), name=name, **options)
        for name, ed50 in zip("abcdefgh", ed50s, strict=False)
    ]


@cases("comparisons", quick=QUICK)
def test_reference_comparisons_are_certified(case):
    # These references are good to 3e-8: one is 156.25 in closed form, and is given as less.
    found = check_reference(case, accuracy=1e-7)
    assert found.allocation == pytest.approx(case["allocation"], abs=5e-3)
    assert refuted(case["study"], found) is None


@pytest.mark.parametrize("count", [5, slow(64)])
def test_equal_groups_give_the_reference_the_square_root_of_the_others(count):
    groups = [cd.Group(cd.models.emax(0, 1, 0.2))] * count
    found = cd.solve(cd.Problem(groups, space=(0, 1), allocation="optimal"), "newton")
    assert found.status == "optimal"
    assert found.value == pytest.approx(3 * (1 + (count - 1) ** 0.5) ** 2, rel=1e-6)
    assert found.allocation[0] / found.allocation[1:] == pytest.approx((count - 1) ** 0.5, rel=1e-4)


def target_dose(effect, **options):
    group = cd.Group(cd.models.emax(0, 2 / 3, 25))
    return cd.Problem([group], space=(0, 150), target="target_dose", effects=[effect], **options)


def test_one_target_dose_is_that_of_dosefinding():
    found = cd.solve(target_dose(0.2), "newton")
    assert found.value == pytest.approx(169, rel=1e-6)
    assert found.designs[0].points == pytest.approx([0, 18.75, 150], abs=1e-3)
    assert found.designs[0].weights == pytest.approx([0.44231, 0.5, 0.05769], abs=1e-5)
    assert found.warnings == []


@pytest.mark.usefixtures("x64")
def test_a_target_dose_that_is_a_round_share_of_the_top_dose_is_found():
    # Such a dose is one of those that are scanned, where rounding decides if the effect is reached.
    def found(ed50, effect):
        model = frozen(cd.models.emax(0.2, 0.6, ed50))
        return log_dose(model, FAMILIES["normal"], "target_dose", effect, jnp.ones(()))[0]

    ed50, dose = (x.ravel() for x in np.meshgrid(np.arange(1, 21) * 0.05, np.arange(1, 41) * 0.025))
    logs = quick_jit(jax.vmap(found))(ed50, 0.6 * dose / (ed50 + dose))
    assert np.exp(logs) == pytest.approx(dose, rel=1e-12)


def test_a_singular_optimum_says_so_and_rounds_to_a_design_that_can_be_fitted():
    found = cd.solve(target_dose(0.4, n=20_000), "newton")
    assert found.status == "optimal"
    assert "cannot estimate every parameter" in found.warnings[0]
    assert "min_weights" in found.warnings[0]
    counts = np.array(found.to_dict()["designs"][0]["counts"])
    assert (counts.sum(), (counts > 0).sum()) == (20_000, 3)
    # One interval is the estimate ± 1.96 standard errors, on the log scale.
    fold = np.exp(2 * 1.959964 * np.sqrt(found.value / 20_000))
    assert found.expected_width == pytest.approx(fold, rel=1e-4)
    assert f"fold-width of {fold:.3g}" in str(found)


def test_a_function_of_the_parameters_is_a_target_like_any_other():
    options = {"groups": emax_groups(0.1, 0.3), "doses": DOSES}
    own = cd.solve(cd.Problem(**options, target=lambda p: jnp.log(p["ed50"])))
    potency = cd.solve(cd.Problem(**options, target="potency"))
    assert (own.status, own.value) == ("optimal", pytest.approx(potency.value, rel=SAME_VALUE))


@pytest.mark.slow
def test_the_potency_of_a_formula_with_a_binary_response_is_its_ld50():
    model = cd.models.formula("b * (log(t) - log(ld50))", {"b": 2, "ld50": 250})
    problem = cd.Problem([cd.Group(model, family="binomial")], space=(0, 1e4), target="potency")
    found = cd.solve(problem)
    # All subjects at the LD50 give log LD50 the variance 1 / (b² / 4).
    assert (found.status, found.value) == ("optimal", pytest.approx(1, rel=1e-6))


@pytest.mark.parametrize(
    ("models", "options"),
    [
        slow(("emax", "logistic", "emax"), ("potency", "scenarios", "doses")),
        *(
            slow(*each)
            for each in [
                (("emax", "loglinear", "emax"), ("target dose", "observed", "finite p")),
                (("sigmoid_emax",) * 4, ("log", "fixed", "poisson", "allocation")),
                (("emax", "quadratic", "emax"), ("weights", "limits", "shared")),
                (("emax", "michaelis_menten"), ("potency", "common", "binomial")),
            ]
        ),
    ],
)
def test_comparisons_combine_with_the_other_options(models, options):
    study = random_study(np.random.default_rng(0), models, options) | {"n": 600}
    problem = cd.Problem.from_dict(study)
    found = cd.solve(problem)
    assert (found.status, refuted(study, found)) == ("optimal", None)
    assert cd.certify(problem, found).efficiency_bound > 0.999
    exact = cd.exact_design(problem, solution=found)
    assert sum(map(sum, exact.counts)) == 600
    assert exact.value == pytest.approx(plain.criterion(study, exact.designs, exact.allocation))
    assert cd.Solution.from_dict(json.loads(json.dumps(found.to_dict()))).value == found.value


def potency_value(ed50, level):
    groups = [cd.Group(cd.models.sigmoid_emax(0.0, 1.0, each, 2.0)) for each in (ed50, 0.3, 0.1)]
    problem = cd.Problem(groups, space=(0, 1), target="potency", levels=[0.4, level])
    return cd.solve(problem, "newton").value


@pytest.mark.slow
def test_potency_of_three_groups_goes_through_jit_vmap_and_grad(x64):
    both = quick_jit(jax.vmap(jax.value_and_grad(potency_value, (0, 1))))
    step = 1e-5 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    values, slopes = jax.device_get(both(*(np.array([[0.2], [0.7]]) + step)))
    assert values[0] == pytest.approx(potency_value(0.2, 0.7), rel=SAME_VALUE)
    assert np.abs(slopes).min() > 1
    assert np.array(slopes)[:, 0] == pytest.approx((values[1::2] - values[2::2]) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_a_sweep_of_three_groups_has_a_design_for_each():
    problem = cd.Problem(emax_groups(0.2, 0.3, 0.1), doses=DOSES, target="potency")
    found = cd.sweep(problem, {"c.ed50": [0.05, 0.4], "allocation": [0.5, 0.4]})
    study = plain.under(problem.to_dict(), {"c.ed50": 0.4})
    designs = [cd.Design(found[f"{x}.points"][1], found[f"{x}.weights"][1]) for x in "abc"]
    assert found["status"].tolist() == ["optimal"] * 2
    assert found["value"][1] == pytest.approx(plain.criterion(study, designs, [0.4, 0.3, 0.3]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"space": (1e-3, 1), "scale": "log", "p": 2, "allocation": "optimal"},
        {"doses": DOSES, "target": "potency", "compare": "pairs", "min_weights": 0.02},
    ],
)
def test_comparisons_lower_for_cuda_without_callbacks(x64, options):
    function = jax.jit(lambda problem: cd.solve(problem, "newton").value)
    problem = cd.Problem(emax_groups(0.2, 0.3, 0.1, 0.4), **options)
    text = jax.export.export(function, platforms=["cuda"])(problem).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


LINE = cd.Group(cd.models.linear(0, 1), name="line")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compare": [{"a": 1, "c": -1}]}, "Unknown group in compare: 'c'"),
        ({"compare": [{"a": 0, "b": 0}]}, "only weights of 0"),
        ({"target": "potency", "levels": [50]}, "between 0 and 1"),
        ({"levels": [0.5]}, 'needs target = "potency"'),
        ({"target": "target_dose", "effects": [2]}, "never differs by 2"),
        ({"groups": [LINE], "target": "potency"}, 'no plateau.*"target_dose"'),
        ({"space": (-1, 1), "scale": "log"}, "negative dose"),
        ({"scale": "log"}, "Give region"),
        ({"groups": [cd.Group(LINE.model)] * 65}, "limit is 64"),
        ({"allocation": [0.9, 0.9]}, "must sum to 1"),
    ],
)
def test_bad_comparisons_are_named(options, message):
    with refused(message):
        cd.solve(cd.Problem(**({"groups": emax_groups(0.2, 0.3), "space": (0, 1)} | options)))
