"""Limits with equal ends, which hold a parameter."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import curvedesign_jax as cd
from curvedesign_jax._cli import run

from .helpers import FAULTS, quick_jit, refused

FILE = FAULTS / "held_plateau.csv"
TABLE = pd.read_csv(FILE).query("compound == 'a'")
COLUMNS = {"group": "compound", "dose": "conc", "response": "signal"}
HELD = {"bottom": (3, 3)}
TWO = pd.concat([TABLE, TABLE.assign(compound="b", conc=1.1 * TABLE["conc"])])


def scipy_fit():
    """The ED50 with its 95% interval, and sigma, for a bottom of 3."""
    dose, y = TABLE["conc"].to_numpy(), TABLE["signal"].to_numpy()

    def curve(t, top, log_ed50, hill):
        return 3 + (top - 3) / (1 + (t / np.exp(log_ed50)) ** hill)

    theta, covariance = optimize.curve_fit(curve, dose, y, [100, 2, 1], xtol=1e-13, ftol=1e-13)
    freedom = y.size - 3
    ends = np.exp(theta[1] + stats.t.ppf([0.5, 0.025, 0.975], freedom) * covariance[1, 1] ** 0.5)
    return ends, np.sqrt(((y - curve(dose, *theta)) ** 2).sum() / freedom)


def test_a_held_parameter_costs_no_degree_of_freedom_and_is_not_flagged():
    ends, sigma = scipy_fit()
    found = cd.fit("LL.4", TABLE["conc"], TABLE["signal"], limits=HELD)
    assert (found.parameters["ed50"], found.sigma) == pytest.approx((ends[0], sigma), rel=1e-6)
    assert (found.parameters["bottom"], found.flagged) == (3, False)
    assert found.estimated == ("top", "ed50", "hill")


@pytest.mark.slow
def test_the_command_holds_a_parameter(capsys):
    line = f"analyze {FILE} --group compound --dose conc --response signal --models LL.4"
    assert run(f"{line} --target potency --limit bottom=3,3 --json".split()) == 0
    row = json.loads(capsys.readouterr().out)["target_doses"][0]
    assert [row[key] for key in ("dose", "lower", "upper")] == pytest.approx(scipy_fit()[0], 1e-4)


@pytest.mark.slow
def test_a_path_holds_the_parameter_of_one_group():
    options = {"models": "LL.4", "target": "potency", **COLUMNS}
    found = cd.analyze(TWO, limits={"a.bottom": (3, 3)}, **options)
    assert ["bottom" in fit.estimated for fit in found.fits] == [False, True]
    assert found.fits[0].sigma == pytest.approx(scipy_fit()[1], rel=1e-6)
    study = cd.Problem.from_dict(found.to_problem().to_dict())
    assert [group.model.known for group in study.groups] == [("bottom",), ()]
    with refused("bottom is shared, but limits do not hold it at one value"):
        cd.analyze(TWO, limits={"a.bottom": (3, 3)}, shared=["bottom"], **options)
    both = cd.analyze(TWO, limits=HELD, shared=["bottom", "top", "hill"], **options)
    assert (both.shared, both.parallelism["df"]) == (("top", "hill"), [2, len(TWO) - 6])


@pytest.mark.slow
def test_a_simulation_with_a_held_parameter_is_that_of_a_known_one():
    def simulated(known, limits):
        group = cd.Group(cd.models.emax(0, 1, 0.3, known=known), 0.1)
        problem = cd.Problem([group] * 2, (0, 1))
        design = cd.Design([0, 0.2, 1])
        return cd.simulate(problem, design, 60, trials=20, replicates=39, limits=limits)

    assert simulated((), {"e0": (0, 0)}).width == pytest.approx(simulated("e0", None).width)
    with refused("e0 = 0 is outside the limits of its fit, which hold it at 0.1"):
        simulated((), {"e0": (0.1, 0.1)})


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_traced_value_can_be_held_and_has_a_derivative():
    def ed50(bottom):
        limits = {"bottom": (bottom, bottom)}
        found = cd.fit("LL.4", TABLE["conc"].to_numpy(), TABLE["signal"].to_numpy(), limits=limits)
        return found.parameters["ed50"]

    value, slope = quick_jit(jax.value_and_grad(ed50))(3.0)
    assert (value, slope) == pytest.approx((ed50(3.0), (ed50(3.1) - ed50(2.9)) / 0.2), rel=1e-4)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"ed50": (1, 1), "hill": (1, 1)}, "limits hold every parameter"),
        ({"ed50": (0, 0)}, "ed50 must be above 0"),
        ({"hill": (np.inf, np.inf)}, "one finite value twice"),
        ({"hill": (2, 1)}, "in that order"),
    ],
)
def test_limits_that_leave_no_fit_are_refused(limits, message):
    with refused(message):
        cd.fit("LL.2", TABLE["conc"], TABLE["signal"] / 100, limits=limits)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "failed"),
    [
        ({"a.bottom": (3, 3)}, None),
        ({"a.bottom": (-40, -40)}, "equal bottom"),
        ({"a.hill": (1, 1), "b.hill": (2, 2)}, "equal hill"),
    ],
)
def test_a_shape_that_is_held_in_one_group_is_still_checked_for_parallelism(limits, failed):
    found = cd.analyze(TWO, limits=limits, models="LL.4", target="potency", **COLUMNS)
    held = {each["name"]: each["held"] for each in found.assumptions}
    assert held[failed or "parallelism"] is (failed is None)
    assert failed or False not in held.values()
