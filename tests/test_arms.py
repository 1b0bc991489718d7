"""Designs for several variables and repeated measures, against NumPy and published figures."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import curvedesign_jax as cd
from benchmarks import plain_arms
from benchmarks.arms import reference_case, sampling_study
from benchmarks.random_arms import fault_of, random_study
from curvedesign_jax._theory import all_arms
from curvedesign_jax._theory.statement import arms_of

from .helpers import SAME_VALUE, cases, slow

CROSSOVER = reference_case("a crossover of two periods")["study"]
WEEKS = reference_case("dose and time, compared in the last weeks")["study"]
DRUGS = reference_case("two drugs")["study"]
# 2,730 arms, which are solved on a working set.
MANY_WEEKS = WEEKS | {"doses": WEEKS["doses"] | {"time": list(range(1, 16))}}


def with_groups(study, **keys):
    return study | {"groups": [group | keys for group in study["groups"]]}


def solved(study):
    return cd.solve(cd.Problem.from_dict(study))


def assert_proved_again(study, solution):
    value, lower = plain_arms.value_and_lower_bound(study, solution.to_dict())
    assert solution.certified
    assert solution.value == pytest.approx(value, rel=1e-8)
    assert lower == pytest.approx(value, rel=1e-4)


@cases("arms", quick=("two periods",))
def test_the_reference_cases_are_certified(case):
    solution = solved(case["study"])
    lower, upper = case["optimum_between"]
    assert solution.status == "optimal"
    assert lower <= solution.value <= upper * (1 + SAME_VALUE)
    assert solution.allocation == pytest.approx(case["allocation"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 6, 9, 13, 20, 21])
def test_random_studies_are_certified_and_proved_again(seed):
    assert fault_of(random_study(seed)) is None


def test_plain_numpy_refutes_a_design_that_is_not_optimal():
    result = solved(CROSSOVER).to_dict()
    weights = np.array(result["designs"][0]["weights"])
    result["designs"][0]["weights"] = 0.98 * weights + 0.02 * np.eye(weights.size)[0]
    value, lower = plain_arms.value_and_lower_bound(CROSSOVER, result)
    assert lower < (1 - 1e-3) * value


def test_the_warfarin_example_has_the_standard_errors_of_poped():
    guess = {"cl": 0.15, "v": 8, "ka": 1}
    model = cd.models.formula("70*ka/(v*(ka - cl/v))*(exp(-cl*t/v) - exp(-ka*t))", guess)
    between = {
        name: x * cv**0.5 for (name, x), cv in zip(guess.items(), (0.07, 0.02, 0.6), strict=True)
    }
    times = [0.5, 1, 2, 6, 24, 36, 72, 120]
    problem = cd.Problem(
        [cd.Group(model, 0.1, variance="cv", between=between)], doses=times, visits=8
    )
    covariance = np.linalg.inv(32 * cd.information(problem, cd.Design([times])).matrix)
    relative = 100 * np.sqrt(np.diag(covariance)) / list(guess.values())
    assert relative == pytest.approx([4.738266, 2.756206, 13.925829], abs=1e-6)


def test_simulated_crossovers_have_the_promised_standard_errors():
    study = with_groups(CROSSOVER, sigma=0.3) | {"n": 400}
    problem = cd.Problem.from_dict(study)
    plan = cd.round_design(problem, cd.solve(problem))
    random = np.random.default_rng(0)
    compared = np.array([0, 5, 25, 100.0])
    curves = []
    for group, design, counts in zip(study["groups"], plan.designs, plan.counts, strict=True):
        doses = np.repeat(design.points, counts, 0)
        truth = np.array(list(group["parameters"].values()))
        responses = truth[0] + truth[1] * doses / (truth[2] + doses)
        responses = responses + random.normal(0, 2, (2000, len(doses), 1))
        responses += random.normal(0, 0.3, responses.shape)
        weights = np.linalg.inv(0.3**2 * np.eye(2) + 2**2)
        estimates = np.tile(truth, (2000, 1))
        for _ in range(8):
            e0, emax, ed50 = estimates.T[..., None, None]
            shape = doses / (ed50 + doses)
            slopes = np.stack([np.ones_like(shape), shape, -emax * shape / (ed50 + doses)], -1)
            score = np.einsum("tsvi,vw,tsw->ti", slopes, weights, responses - e0 - emax * shape)
            curvature = (slopes.mT @ weights @ slopes).sum(1)
            estimates += np.linalg.solve(curvature, score[..., None])[..., 0]
        e0, emax, ed50 = estimates.T[..., None]
        curves.append(e0 + emax * compared / (ed50 + compared))
    promised = np.sqrt(cd.variance(problem, plan, compared) / 400)
    assert (curves[0] - curves[1]).std(0) == pytest.approx(promised, rel=0.05)


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize("visits", [1, 2, 4])
def test_arms_are_numbered_as_their_combinations_are(visits, as_rows):
    axes = {"dose": [5, 0, 9], "time": [8, 1, 2, 4, 6], "age": [30, 60]}
    rows = plain_arms.rows_of(axes)
    doses = [rows[k] for k in np.random.default_rng(0).permutation(30)[:24]] if as_rows else axes
    model = cd.models.formula("a * dose * time * age", {"a": 1})
    listed = arms_of(cd.Problem([cd.Group(model)], doses=doses, visits={"time": visits})).lists[0]
    right = plain_arms.all_arms({"doses": doses, "visits": {"time": visits}}, {})
    right = np.stack(list(right.values()), -1)
    numbers = np.arange(listed.count, dtype=np.int32)
    found = listed.at(numbers)
    assert sorted(found.tolist()) == sorted(right.tolist())
    assert jax.jit(listed.at)(numbers).tolist() == found.tolist()
    assert [listed.number_of(arm[::-1]) for arm in found] == numbers.tolist()
    assert listed.number_of(found[0] + 0.5) is None


def test_the_information_allows_for_every_part_of_the_noise():
    earlier = {"points": [{"dose": 3, "time": [9, 1, 2.5, 4, 20]}], "counts": [7]}
    study = with_groups(WEEKS, variance="cv", background=0.5, known=["emax"], dropout=0.1)
    study["groups"][1] |= {"observed": earlier, "between": {"tau": 0.4}, "autocorrelation": 0}
    designs = [
        {
            "points": [{"dose": 5, "time": [1, 12]}, {"dose": 60, "time": [3, 2]}],
            "weights": [0.3, 0.7],
        },
        {"points": [{"dose": 100, "time": [2, 12, 4]}], "weights": [1]},
    ]
    study |= {"n": 20, "allocation": [0.4, 0.6]}
    found = cd.information(cd.Problem.from_dict(study), designs).matrix
    right = plain_arms.information(study, {"designs": designs, "allocation": [0.4, 0.6]})
    assert found == pytest.approx(right, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("looked_up", [True, False])
def test_a_long_list_is_proved_again_with_either_kernel(looked_up, monkeypatch, compiling_anew):
    monkeypatch.setattr(all_arms, "_LOOKED_UP_POINTS", 2**20 * looked_up)
    study = MANY_WEEKS | {"allocation": "optimal"}
    assert_proved_again(study, solved(study))


@pytest.mark.slow
def test_a_design_on_a_long_list_is_judged_among_all_arms():
    study = sampling_study(20, 4) | {"n": 7}
    problem = cd.Problem.from_dict(study)
    solution = cd.solve(problem)
    assert cd.certify(problem, solution).status == "optimal"
    times = study["doses"]["time"]
    own = cd.Design([{"dose": 70, "time": [float(f"{x:.5g}") for x in times[::6]]}])
    efficiency = cd.efficiency(problem, own)
    assert efficiency**2 < cd.certify(problem, own).efficiency_bound <= efficiency < 0.99
    assert cd.solve(problem, start=own).value == pytest.approx(solution.value, rel=SAME_VALUE)
    assert cd.exact_design(problem).efficiency >= cd.round_design(problem, solution).efficiency


@pytest.mark.slow
def test_a_pole_at_one_arm_of_a_long_list_is_named():
    axis = list(range(300))
    formula = "e0 + slope * a + other * b + 1 / ((a - 171)^2 + (b - 94)^2)"
    group = cd.Group(cd.models.formula(formula, {"e0": 1, "slope": 1, "other": 1}))
    corners = cd.Design({"a": [0, 299], "b": [0, 299]})
    problem = cd.Problem([group], doses={"a": axis, "b": axis}, measure=corners)
    for call in (cd.solve, lambda problem: cd.certify(problem, corners)):
        with pytest.raises(cd.CurveDesignError, match="not finite at a = 171, b = 94"):
            call(problem)
    assert jax.jit(cd.solve)(problem).status == "invalid"


@pytest.mark.slow
def test_a_python_function_of_a_dict_gives_what_its_formula_gives():
    def mean(x, p):
        rise = 1 - jnp.exp(-x["time"] / p["tau"])
        return p["e0"] + p["emax"] * x["dose"] / (p["ed50"] + x["dose"]) * rise

    groups = [
        cd.Group(
            cd.Model(mean, group["parameters"]),
            between=group["between"],
            autocorrelation=0.7,
            variance=lambda x: 1.5**2 + 0 * x["time"],
        )
        for group in WEEKS["groups"]
    ]
    rows = pd.DataFrame(plain_arms.rows_of(WEEKS["doses"])).sample(frac=1, random_state=0)
    problem = cd.Problem(groups, doses=rows, visits={"time": 3}, measure=WEEKS["measure"])
    assert cd.solve(problem).value == pytest.approx(solved(WEEKS).value, rel=SAME_VALUE)
    right = plain_arms.mean_and_slopes(WEEKS["groups"][0], {"dose": np.array([5, 50]), "time": 2})
    assert groups[0].model({"dose": [5, 50], "time": 2}) == pytest.approx(right[0])


@pytest.mark.slow
def test_a_wrong_gradient_in_a_parameter_that_only_varies_between_subjects_is_refused():
    def mean(x, p):
        return p["slope"] * x["a"] + jax.lax.stop_gradient(p["shift"]) * x["b"]

    model = cd.Model(mean, {"slope": 1, "shift": 2}, known=["shift"])
    problem = cd.Problem([cd.Group(model, between={"shift": 1})], doses={"a": [0, 1], "b": [1, 2]})
    with pytest.raises(cd.CurveDesignError, match=r"in shift differs.*At a = "):
        cd.solve(problem)


@pytest.mark.slow
def test_one_visit_and_one_named_variable_are_the_plain_problem():
    plain = {key: x for key, x in CROSSOVER.items() if key != "visits"} | {"n": 60}
    named = with_groups(plain, formula="e0 + emax*x/(ed50 + x)") | {"doses": {"x": plain["doses"]}}
    right = solved(plain)
    assert_proved_again(plain, right)
    for found in (solved(plain | {"visits": 1}), solved(named)):
        assert found.value == pytest.approx(right.value, rel=SAME_VALUE)
        assert found.expected_width == pytest.approx(right.expected_width, rel=1e-3)


@pytest.mark.slow
def test_between_and_background_serve_an_interval():
    noise = {"variance": "cv", "sigma": 0.2, "background": 0.3, "between": {"ed50": "50%"}}
    study = with_groups({"groups": CROSSOVER["groups"], "measure": CROSSOVER["measure"]}, **noise)
    study["groups"][0]["parameters"] = {"e0": -1, "emax": 5, "ed50": 15}
    solution = solved(study | {"space": [0, 100]})
    doses = np.union1d(
        np.linspace(0, 100, 501), np.concatenate([x.points for x in solution.designs])
    )
    assert_proved_again(study | {"doses": doses.tolist()}, solution)


@pytest.mark.slow
def test_a_crossover_compares_potencies_and_intervals():
    study = {key: x for key, x in CROSSOVER.items() if key != "measure"}
    potency = solved(study | {"target": "potency"})
    covariance = np.linalg.inv(plain_arms.information(study, potency.to_dict()))
    right = covariance[2, 2] / 15.5**2 + covariance[5, 5] / 18**2
    assert potency.certified
    assert potency.value == pytest.approx(right, rel=1e-6)
    fine = study | {"measure": {"points": np.linspace(0, 150, 3001).tolist()}}
    on_interval = solved(study | {"region": [0, 150]})
    value, lower = plain_arms.value_and_lower_bound(fine, on_interval.to_dict())
    assert on_interval.certified
    assert [value, lower] == pytest.approx([on_interval.value] * 2, rel=1e-4)


@pytest.mark.slow
def test_a_comparison_that_needs_no_regular_design_is_certified_and_says_so():
    solution = solved(DRUGS | {"measure": {"points": [{"a": 1, "b": 3}]}})
    # Every subject gets that pair, and each group is half of them.
    assert solution.value == pytest.approx(4 * 5**2, rel=1e-5)
    assert solution.certified
    assert "singular" in solution.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("study", [WEEKS, MANY_WEEKS], ids=["whole list", "working set"])
def test_derivatives_of_the_value_and_the_weights(study, x64):
    def figures(x):
        noise = {"between": {"e0": x[0], "emax": x[1]}, "autocorrelation": x[2], "background": x[3]}
        doses = study["doses"] | {"dose": [0, 5, x[4], 25, 50, 100]}
        groups = [study["groups"][0] | noise, study["groups"][1]]
        solution = solved(study | {"groups": groups, "doses": doses})
        design = solution.designs[0]
        return jnp.stack([solution.value, design.weights @ (design.points["dose"] > 50)])

    at = np.array([2, 1.5, 0.7, 0.4, 10])
    differences = [(figures(at + step) - figures(at - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    assert jax.jacrev(figures)(at) == pytest.approx(np.transpose(differences), rel=1e-4)


@pytest.mark.slow
def test_a_float32_batch_marks_a_negative_deviation():
    def solve(deviation):
        solution = solved(with_groups(CROSSOVER, between={"e0": deviation}))
        return solution.value, solution.status_code

    values, codes = jax.jit(jax.vmap(solve))(jnp.array([2.0, -2.0]))
    assert values[0] == pytest.approx(solved(CROSSOVER).value, rel=1e-6)
    assert codes.tolist() == [0, 2]


@pytest.mark.slow
def test_the_criterion_has_a_gradient_in_the_times_of_a_design(x64):
    problem = cd.Problem.from_dict(WEEKS)

    def criterion(time):
        return cd.criterion(
            problem, cd.Design([{"dose": x, "time": [1, time, 12]} for x in (10, 100)])
        )

    assert jax.grad(criterion)(4.5) == pytest.approx(
        (criterion(4.5001) - criterion(4.4999)) / 2e-4, rel=1e-5
    )


@pytest.mark.slow
def test_sweeps_set_the_new_numbers_and_store_arms(tmp_path):
    problem = cd.Problem.from_dict(WEEKS)
    table = cd.grid(
        {"test.between.emax": [1, 3], "test.autocorrelation": [0, 0.9, 1], "doses.time.0": [0.5, 1]}
    )
    cd.sweep(problem, table, folder=tmp_path)
    found = cd.read_sweep(tmp_path)
    assert (found["status"] == "invalid").tolist() == (table["test.autocorrelation"] == 1).tolist()
    for row in found[found["status"] == "optimal"].to_dict("records"):
        study = plain_arms.under(WEEKS, {path: row[path] for path in list(table)[:2]})
        study["doses"] = WEEKS["doses"] | {"time": [row["doses.time.0"], 2, 4, 6, 8, 12]}
        designs = [
            {key: row[f"{name}.{key}"] for key in ("points", "weights")}
            for name in ("reference", "test")
        ]
        figures = plain_arms.value_and_lower_bound(
            study, {"designs": designs, "allocation": [0.5, 0.5]}
        )
        assert figures == pytest.approx([row["value"]] * 2, rel=1e-4)
    relative = cd.sweep(problem, pd.DataFrame({"test.between.emax": ["30%"]}))
    assert relative.columns[0] == "test.between.emax.cv"
    assert relative["value"][0] == pytest.approx(cd.solve(problem).value, rel=SAME_VALUE)


@pytest.mark.slow
def test_the_expected_width_is_that_of_simulated_errors():
    third = DRUGS["groups"][0] | {"name": "third", "sigma": 8}
    study = DRUGS | {"groups": [*DRUGS["groups"], third], "n": 6000}
    problem = cd.Problem.from_dict(study)
    solution = cd.solve(problem)
    covariance = np.linalg.inv(6000 * plain_arms.information(study, solution.to_dict()))
    c = plain_arms.contrast_gradients(study)[0]
    errors = np.sqrt((c @ covariance * c).sum(1))
    draws = stats.multivariate_normal(cov=covariance, seed=0).rvs(40_000)
    right = 2 * np.quantile(abs(draws @ c.T / errors).max(1), 0.95) * errors.max()
    assert solution.expected_width == pytest.approx(right, rel=0.01)
    assert cd.sweep(problem, {"n": [6000]})["expected_width"][0] == pytest.approx(right, rel=0.01)


@pytest.mark.slow
def test_the_sample_size_for_a_width_is_the_smallest():
    problem = cd.Problem.from_dict(CROSSOVER)
    needed = cd.sample_size(problem, width=2)
    widths = [
        cd.round_design(problem, cd.solve(problem), n).expected_width
        for n in (needed.n - 1, needed.n)
    ]
    assert widths[0] > 2 >= widths[1] == needed.width
    assert f"needs {needed.n} subjects, by large-sample theory" in str(needed)
    assert cd.sample_size(problem, width=2, alpha=0.2).n < needed.n


@pytest.mark.slow
def test_rounding_keeps_each_arms_subjects_on_an_unsorted_list():
    study = CROSSOVER | {"doses": [100, 0, 50, 5, 25, 10], "min_weights": 0.02, "n": 2000}
    problem = cd.Problem.from_dict(study)
    solution = cd.solve(problem)
    for design in solution.to_dict()["designs"]:
        assert sorted(design["points"]) == sorted(
            map(list, itertools.combinations(study["doses"], 2))
        )
        assert design["counts"] == pytest.approx(1000 * np.array(design["weights"]), abs=5)


@pytest.mark.parametrize(
    "study", [CROSSOVER, slow(WEEKS), slow(DRUGS)], ids=["visits", "rows", "pairs"]
)
def test_a_result_is_stored_and_printed_as_a_schedule(study):
    solution = solved(study | {"n": 60})
    stored = json.loads(json.dumps(solution.to_dict()))
    assert cd.Solution.from_dict(stored).to_dict() == stored
    assert cd.criterion(solution.problem, stored["designs"]) == pytest.approx(solution.value)
    table = solution.to_frame()
    first = plain_arms.rows_of(stored["designs"][0]["points"])[0]
    assert [np.array(table["dose" if name == "t" else name][0]).tolist() for name in first] == list(
        first.values()
    )
    assert table["subjects"].sum() == 60
    assert ("mixed-model analysis, to first order" in str(solution)) == ("visits" in study)


@pytest.mark.slow
def test_only_a_poorly_determined_shape_is_warned_of():
    noise = {"between": {"v": "20%", "k": 0.05}, "variance": "cv", "background": 0.1}
    group = cd.Group(cd.models.formula("50 / v * exp(-k * t)", {"v": 10, "k": 0.3}), 0.15, **noise)
    times = [0, 1, 2, 4, 8, 12, 24]
    assert not cd.solve(cd.Problem([group], doses=times, visits=7, n=20)).warnings
    assert "hardly determine" in solved(WEEKS | {"n": 30}).warnings[0]


@pytest.mark.slow
def test_groups_may_have_a_long_list_of_rows_and_a_short_one_of_their_own():
    rows = plain_arms.rows_of(MANY_WEEKS["doses"])[::-1][:-2]
    first, second = WEEKS["groups"]
    study = WEEKS | {"groups": [first, second | {"doses": rows}], "allocation": "optimal", "n": 9}
    problem = cd.Problem.from_dict(study)
    solution = cd.solve(problem)
    assert_proved_again(study, solution)
    assert cd.certify(problem, solution).status == "optimal"
