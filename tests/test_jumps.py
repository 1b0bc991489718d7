"""Models whose gradient jumps or has kinks in the dose, checked against NumPy."""

import jax
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._runtime.precision import float64
from curvedesign_jax._theory.basis import prepare
from curvedesign_jax._theory.mesh import default_cells
from curvedesign_jax._theory.statement import make_task

GIVEN_AT = np.array([0, 12, 24])
END = 36
ORAL = " + ".join(
    f"ifelse(t > {at}+lag, A * (exp(-ke*(t-{at}-lag)) - exp(-ka*(t-{at}-lag))), 0)"
    for at in GIVEN_AT
)


def oral(lag, ka=1.1, **options):
    return {"formula": ORAL, "parameters": {"A": 5, "ka": ka, "ke": 0.12, "lag": lag}, **options}


def study(*groups, **options):
    return cd.Problem.from_dict({"space": [0, END], "groups": list(groups), **options})


def gradient(t, A, ka, ke, lag):
    since = t - GIVEN_AT[:, None] - lag
    slow, fast = (np.exp(-rate * np.abs(since)) * (since > 0) for rate in (ke, ka))
    rows = [slow - fast, A * since * fast, -A * since * slow, A * (ke * slow - ka * fast)]
    return np.sum(rows, 1)


def criterion(groups, designs, p=np.inf):
    """μ_p for equal shares, by the trapezoid rule on a fine grid between the jumps."""
    jumps = np.concatenate([GIVEN_AT + group["parameters"]["lag"] for group in groups])
    edges = np.unique([0, *jumps, END])
    t = np.linspace(edges[:-1] + 1e-11, edges[1:] - 1e-11, 40_001).T.ravel()
    variance = 0
    for group, design in zip(groups, designs, strict=True):
        at_points = gradient(np.asarray(design.points), **group["parameters"])
        rows = gradient(t, **group["parameters"])
        information = at_points * design.weights @ at_points.T / len(groups)
        variance += (rows * np.linalg.solve(information, rows)).sum(0)
    if p == np.inf:
        return variance.max()
    return ((variance[1:] ** p + variance[:-1] ** p) @ np.diff(t) / 2 / END) ** (1 / p)


def breaks_of(problem):
    with float64():
        task = make_task(problem)
        found = jax.jit(lambda: prepare(task, default_cells(task)).space_breaks)()
    at, is_jump = np.asarray(found.at), np.asarray(found.is_jump)
    return at[at < np.inf], is_jump[at < np.inf]


def test_jumps_and_kinks_are_found_and_told_apart():
    at, is_jump = breaks_of(study(oral(2.5), oral(0.37, known=["lag"])))
    assert at == pytest.approx([0.37, 2.5, 12.37, 14.5, 24.37, 26.5], rel=1e-13)
    assert is_jump.tolist() == [False, True] * 3


def test_a_jump_at_a_number_in_the_formula_is_found_once():
    formula = "a + b * t + ifelse(t > 0.3, c + d * t, 0)"
    group = {"formula": formula, "parameters": dict.fromkeys("abcd", 1.0)}
    at, is_jump = breaks_of(study(group, space=[0, 1]))
    assert (at.tolist(), is_jump.tolist()) == ([0.3], [True])


def test_a_power_of_the_dose_and_a_narrow_bump_are_no_breaks():
    formula = "a * t**0.3 + b * exp(-((t - 7) / 1e-4)**2)"
    at, _ = breaks_of(study({"formula": formula, "parameters": {"a": 1, "b": 1}}))
    assert at.size == 0


@pytest.mark.slow
def test_repeated_doses_reach_the_number_of_parameters_at_any_lag():
    for lag in (0.8, 0, 0.37, 2.5, 11.9):
        found = cd.solve(study(oral(lag)), "newton")
        assert found.status == "optimal"
        assert found.value == pytest.approx(4, rel=1e-6)
        assert criterion([oral(lag)], found.designs) == pytest.approx(4, rel=1e-6)
        assert lag < found.designs[0].points[0] < lag + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("p", [np.inf, 2])
def test_two_groups_with_different_lags_are_certified(p):
    groups = oral(0.3), oral(2.2, ka=0.7)
    found = cd.solve(study(*groups, p=p), "newton")
    assert found.status == "optimal"
    assert found.value == pytest.approx(criterion(groups, found.designs, p), rel=1e-6)
