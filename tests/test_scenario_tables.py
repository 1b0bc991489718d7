"""Scenarios as a table: posterior draws, and the maximin design of a whole grid."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import curvedesign_jax as cd
from curvedesign_jax._planning import maximin
from curvedesign_jax._runtime import sizes

from .helpers import DOSES, HERE, SAME_VALUE, make, quick_jit, refused

DESIGN = cd.Design([0, 0.1, 0.4, 0.75, 1])
STUDY = HERE / "format_1" / "scenario_table"


def draws(count):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], count)
    return {"a.ed50": 0.2 * np.exp(0.5 * z[:, 0]), "b.delta": 0.3 * np.exp(0.2 * z[:, 1])}


def problem_with(scenarios, **options):
    return cd.Problem(make().groups, scenarios=scenarios, **{"space": (0, 1)} | options)


def plain_criteria(table, designs):
    """Each row's largest variance, with equal groups, on a fine grid and in plain NumPy."""
    ed50, delta = (np.asarray(table[path], float)[:, None] for path in ("a.ed50", "b.delta"))

    def emax(t):
        return np.stack(np.broadcast_arrays(1.0, t / (ed50 + t), t / (ed50 + t) ** 2), -1)

    def exponential(t):
        rise = np.exp((t - 1) / delta)
        return np.stack(np.broadcast_arrays(1.0, rise, t * rise), -1)

    grid = np.linspace(0, 1, 1501) ** 2
    total = 0
    for gradient, design in zip((emax, exponential), designs, strict=True):
        root = gradient(np.asarray(design.points)) * np.sqrt(design.weights)[:, None]
        whitened = gradient(grid) @ np.linalg.inv(np.linalg.qr(root, "r"))
        total += 2 * 1.478**2 * (whitened**2).sum(-1)
    return total.max(1)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_is_read_row_by_row(kind):
    table = draws(6) | {"weight": np.arange(6.0)}
    true = np.average(plain_criteria(table, [DESIGN] * 2), weights=table["weight"])
    problem = problem_with(kind(table))
    assert len(problem.scenarios) == 6
    assert problem.scenarios[2].set == {path: table[path][2] for path in ("a.ed50", "b.delta")}
    assert cd.criterion(problem, DESIGN) == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"a.ed50": [0.1, 0.2], "b.delta": [0.3]}, "differ in length"),
        ({"a.ed5": [0.1]}, "Unknown path.*Did you mean 'a.ed50'"),
        ({"ed50": [0.1]}, "Unknown path"),
        ({"a.sigma": [1, 0]}, "row 2 of scenarios.*sigma"),
        ({"a.ed50": [0.1, np.nan]}, "row 2 of scenarios.*finite"),
        ({"a.ed50": [0.1, 0.2], "weight": [1, -1]}, "Row 2 .* weight -1.*not negative"),
        ({"a.ed50": [0.1, 0.2], "weight": [0, 0]}, "Every weight"),
        ({"a.ed50": np.ones((4, 100))}, "one number for each row.*shape \\(4, 100\\)"),
        ({"a.ed50": ["low", "high"]}, "one number for each row"),
        ({"a.ed50": [0.1], "a.parameters.ed50": [0.2]}, "set the same number"),
        ({"weight": [1.0]}, "needs a column for a path"),
    ],
)
def test_a_bad_table_gets_one_clear_error(table, message):
    with refused(message):
        problem_with(table)


@pytest.mark.slow
@pytest.mark.parametrize("robust", ["average", "maximin"])
def test_a_row_with_a_pole_is_named(robust):
    table = draws(300)
    table["a.ed50"][77] = -0.2
    with refused("(row|scenario) 78"):
        cd.solve(problem_with(table, robust=robust))


def test_a_row_is_refused_as_its_study_would_be():
    curve = cd.Group(cd.models.log_logistic(0.1, 0.9, 1.0), family="binomial")
    with refused("row 2 of scenarios.*probability"):
        cd.Problem([curve], space=(0, 9), scenarios={"group1.top": [0.9, 1.05]})
    groups = [cd.Group(cd.models.emax(0, 1, 0.2), name=name) for name in "ab"]
    with refused("row 2 of scenarios.*e0"):
        cd.Problem(
            groups, (0, 1), shared=["e0"], scenarios={"a.e0": [0, 1, 2], "b.e0": [0, 1.5, 2]}
        )


def test_combining_joint_draws_warns_and_a_grid_does_not():
    with pytest.warns(UserWarning, match="joint draws.*as a table"):
        assert len(cd.scenarios(draws(40))) == 1600
    assert len(cd.scenarios(draws(5))) == 25


def test_a_study_reads_its_table_from_a_file_beside_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = cd.load(STUDY / "study.toml")
    table = pd.read_csv(STUDY / "draws.csv").to_dict("list")
    assert problem.to_dict()["scenarios"] == {"table": table}
    stored = cd.Solution.from_dict(json.loads((STUDY / "result.json").read_text()))
    assert stored.problem.to_dict() == cd.load(STUDY / "result.json").to_dict() == problem.to_dict()
    with refused("open the study with load"):
        cd.Problem.from_dict(problem.to_dict() | {"scenarios": {"table": "draws.csv"}})


@pytest.mark.slow
def test_a_table_gives_what_its_rows_give_as_a_list_and_prints_a_summary():
    table = draws(60)
    listed = [{"set": dict(zip(table, row, strict=True))} for row in np.array([*table.values()]).T]
    solution = cd.solve(problem_with(table, n=120))
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(cd.solve(problem_with(listed)).value, rel=SAME_VALUE)
    assert solution.value == pytest.approx(plain_criteria(table, solution.designs).mean(), rel=1e-5)
    text = str(solution)
    assert "efficiency in 60 scenarios" in text
    assert f"{table['a.ed50'][solution.scenario_efficiencies.argmin()]:.4g}" in text
    assert text.count("a.ed50 =") == 5


@pytest.mark.slow
def test_the_gradient_in_every_draw_and_weight_is_right_in_float32():
    table = draws(300) | {"weight": np.linspace(1, 2, 300)}
    table = {path: column.astype(np.float32) for path, column in table.items()}

    def optimum(table):
        solution = cd.solve(problem_with(table))
        return solution.value, solution

    gradients, solution = quick_jit(jax.grad(optimum, has_aux=True))(table)
    assert solution.status == "optimal"
    # By the envelope theorem, the optimal designs can be held while a draw moves.
    designs = jax.tree.map(lambda x: np.asarray(x, float), solution.designs)
    shares = table["weight"] / table["weight"].sum()
    criteria = plain_criteria(table, designs)
    true = {"weight": (criteria - shares @ criteria) / table["weight"].sum()}
    for path in ("a.ed50", "b.delta"):
        column = table[path].astype(float)
        up, down = (plain_criteria(table | {path: column + x}, designs) for x in (1e-7, -1e-7))
        true[path] = shares * (up - down) / 2e-7
    for path, gradient in gradients.items():
        # A row at a tie of two peaks has a kink, where the optimum's own slope lies between theirs.
        is_right = np.isclose(gradient, true[path], 1e-2, 1e-3 * np.abs(true[path]).max())
        assert is_right.mean() > 0.97
    direction = {path: np.cos(np.arange(300.0)) * column for path, column in table.items()}
    up, down = (
        cd.solve(
            problem_with({k: x + step * direction[k] for k, x in table.items()}), tolerance=1e-9
        )
        for step in (1e-4, -1e-4)
    )
    slope = sum(np.asarray(gradients[path], float) @ direction[path] for path in table)
    assert slope == pytest.approx((up.value - down.value) / 2e-4, rel=1e-2)


GRID = cd.grid({"a.ed50": np.geomspace(0.02, 2, 100), "b.delta": np.geomspace(0.1, 2, 100)})


@pytest.mark.slow
def test_the_maximin_design_of_ten_thousand_guesses(tmp_path, monkeypatch):
    # As with a million rows, nothing may give the whole table to the solver.
    monkeypatch.setattr(sizes, "WORKSPACE_OF_SCENARIOS", 0)
    problem = problem_with(GRID, robust="maximin", n=200)
    solution = cd.solve(problem)
    assert solution.status == "optimal"
    assert 1 / solution.value == pytest.approx(0.742203, abs=1e-6)
    some = np.r_[solution.scenario_efficiencies.argmin(), 0:10_000:97]
    rows = {path: column[some] for path, column in GRID.items()}
    true = cd.sweep(make(), rows)["value"].to_numpy() / plain_criteria(rows, solution.designs)
    assert solution.scenario_efficiencies[some] == pytest.approx(true, rel=1e-4)
    assert cd.certify(problem, solution).efficiency_bound > 1 - 1e-5
    # Other designs are judged by their own worst rows.
    worst = (cd.sweep(make(), GRID, designs=DESIGN)["efficiency"]).min()
    assert cd.criterion(problem, DESIGN) == pytest.approx(1 / worst, rel=1e-5)
    assert cd.evaluate(problem, DESIGN).efficiency == pytest.approx(worst / 0.742203, rel=1e-5)
    assert "worst scenarios" in str(solution)
    cd.report(solution, tmp_path / "plan.html")
    assert "efficiency in 10,000 scenarios" in (tmp_path / "plan.html").read_text()


@pytest.mark.slow
def test_rows_outside_the_pool_count_too(monkeypatch):
    monkeypatch.setattr(maximin, "_POOL", 60)
    options = {"robust": "maximin", "space": None, "doses": DOSES, "allocation": "optimal"}
    table = draws(400)
    solution = cd.solve(problem_with(table, **options))
    listed = [{"set": dict(zip(table, row, strict=True))} for row in np.array([*table.values()]).T]
    whole = cd.solve(problem_with(listed, **options))
    assert solution.status == whole.status == "optimal"
    assert solution.value == pytest.approx(whole.value, rel=2 * SAME_VALUE)
    assert solution.value * solution.efficiency_bound <= whole.value


def test_a_long_maximin_table_says_that_it_cannot_be_traced():
    def value(ed50):
        return cd.solve(problem_with({"a.ed50": ed50}, robust="maximin")).value

    with refused("cannot be traced"):
        jax.jit(value)(jnp.linspace(0.1, 1, 5000))


@pytest.mark.parametrize("status", ["optimal", "scored"])
def test_a_heat_map_has_a_log_axis_for_a_geometric_grid(status):
    import matplotlib.pyplot as plt

    table = pd.DataFrame(cd.grid({"x": [1, 10, 100], "y": [1, 2, 3]})).assign(value=range(9))
    ax = cd.plots.heat_map(table.assign(status=status), "x", "y")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert ax.get_xlim() == pytest.approx((10**-0.5, 10**2.5))
    assert sorted(ax.collections[0].get_array().compressed()) == list(range(9))
    plt.close(ax.figure)
