import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain

from .helpers import EXAMPLE, OPTIMUM, changed, make, refused


def random_designs(random):
    return [
        cd.Design(random.uniform(size=k), random.dirichlet(np.ones(k)))
        for k in random.integers(3, 7, 2)
    ]


@pytest.mark.parametrize("options", [{}, {"p": 1}, {"p": 7.5}, {"p": 1e5}])
def test_the_bound_never_exceeds_the_true_efficiency(options):
    problem, random = make(**options), np.random.default_rng(0)
    optimum = cd.solve(problem, "newton")
    assert optimum.status == "optimal"
    # Without the solver's own ρ, a very large p costs the bound about 1 / p.
    assert cd.certify(problem, optimum.designs).efficiency_bound > 1 - (
        1e-5 if options.get("p") == 1e5 else 1e-6
    )
    for _ in range(6):
        designs = random_designs(random)
        truth, certificate = (
            plain.criterion(EXAMPLE | options, designs),
            cd.certify(problem, designs),
        )
        assert (certificate.value, cd.criterion(problem, designs)) == pytest.approx(
            (truth, truth), rel=1e-7
        )
        assert 0 < certificate.efficiency_bound <= optimum.value / truth


def test_rho_is_chosen_well_for_a_nearly_optimal_design(problem):
    printed = (
        cd.Design([0, 0.15, 1], [0.32, 0.282, 0.398]),
        cd.Design([0, 0.74, 1], [0.403, 0.274, 0.323]),
    )
    assert (
        0.997
        < cd.certify(problem, printed).efficiency_bound
        <= cd.efficiency(problem, printed)
        < 0.9992
    )


def test_the_sensitivity_touches_one_at_the_support(problem, solution):
    certificate = cd.certify(problem, solution.designs)
    for name, design in zip("ab", solution.designs, strict=True):
        assert certificate.sensitivity(name, design.points) == pytest.approx(1, abs=1e-6)
        assert certificate.sensitivity(name, np.linspace(0, 1, 999)).max() < 1 + 1e-6
    assert cd.variance(problem, solution, certificate.extremal_points) == pytest.approx(
        [OPTIMUM] * 4
    )
    assert solution.rho.points == pytest.approx(certificate.extremal_points, abs=1e-5)


def test_the_papers_own_bound_is_far_from_one_at_the_optimum(problem, solution):
    assert cd.paper_bound(problem, solution) == pytest.approx(0.313, abs=5e-4)
    assert cd.paper_bound(make(p=2), cd.solve(make(p=2), "newton")) == pytest.approx(1, abs=1e-6)


def test_variance_matches_numpy(problem):
    designs, t = random_designs(np.random.default_rng(1)), np.linspace(0, 2, 4)
    assert cd.variance(problem, designs, t) == pytest.approx(
        plain.Information(EXAMPLE, designs, [0.5, 0.5]).variance(t)[0]
    )


def test_a_singular_design_is_worth_nothing(problem):
    two = cd.Design([0, 1])
    assert (
        cd.criterion(problem, two),
        cd.efficiency(problem, two),
        cd.certify(problem, two).efficiency_bound,
    ) == (np.inf, 0, 0)
    with refused("singular"):
        cd.evaluate(problem, two)


def test_a_design_outside_the_space_gets_no_certificate(problem):
    with refused("outside its space"):
        cd.certify(problem, cd.Design([0, 0.5, 1.5]))


def test_a_free_allocation_is_the_best_for_the_given_designs():
    study = changed(EXAMPLE, {"sigma": 0.5}, allocation="optimal")
    designs = [cd.standard_design()] * 2
    scan = min(
        plain.criterion(study, designs, (share, 1 - share)) for share in np.linspace(0.02, 0.3, 57)
    )
    assert scan * 0.999 < cd.criterion(cd.Problem.from_dict(study), designs) <= scan


def test_evaluate_turns_efficiency_into_width_and_subjects():
    found = cd.evaluate(make(n=200), cd.standard_design())
    assert found.efficiency == pytest.approx(0.59, abs=4e-4)
    assert (found.widening, found.extra_subjects) == (pytest.approx(0.302, abs=1e-3), 140)
