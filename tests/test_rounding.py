import itertools

import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain

from .helpers import DOSES, EXAMPLE, make, refused


def test_the_published_example_of_efficient_rounding():
    found = [cd.efficient_rounding([1 / 6, 1 / 3, 1 / 2], n).tolist() for n in range(7, 13)]
    assert found == [[2, 2, 3], [1, 3, 4], [2, 3, 4], [2, 3, 5], [2, 4, 5], [2, 4, 6]]


def test_counts_sum_to_n():
    random = np.random.default_rng(0)
    for _ in range(300):
        size, n = random.integers(1, 12), int(10 ** random.uniform(0, 6))
        counts = cd.efficient_rounding(random.dirichlet([0.3] * size), n)
        assert counts.sum() == n
        assert counts.min() >= (n >= size)


@pytest.mark.parametrize("n", [6, 7, 31, 1000])
def test_rounding_across_groups_reports_the_true_efficiency(problem, solution, n):
    exact = cd.round_design(problem, solution, n)
    assert sorted(counts.sum() for counts in exact.counts) == [n // 2, n - n // 2]
    assert exact.efficiency == pytest.approx(
        solution.value / plain.criterion(EXAMPLE, exact.designs, exact.allocation)
    )


def test_too_few_subjects_are_refused(problem, solution):
    with refused("n = 5 is too few"):
        cd.round_design(problem, solution, 5)


def enumerated(group, size, least, most):
    """A group's part of the variance function, for every allowed way to place its subjects."""
    f, on_grid = plain.gradient(group, DOSES), plain.gradient(group, np.linspace(0, 1, 401))
    counts = np.array(
        [
            np.bincount(each, minlength=8)
            for each in itertools.combinations_with_replacement(range(8), size)
        ]
    )
    counts = counts[
        ((counts > 0).sum(1) >= 3) & (counts[:, 0] >= least * size) & (counts[:, -1] <= most * size)
    ]
    inverse = np.linalg.inv(np.einsum("ck,ki,kj->cij", counts, f, f))
    return 1.478**2 * np.einsum("gi,cij,gj->cg", on_grid, inverse, on_grid)


@pytest.mark.parametrize(("size", "least", "most"), [(4, 0, 1), (5, 0, 1), (5, 0.5, 0.25)])
def test_exchange_finds_what_enumeration_finds(size, least, most):
    first, second = (
        enumerated(EXAMPLE["groups"][0], size, least, 1),
        enumerated(EXAMPLE["groups"][1], size, 0, most),
    )
    best = 2 * size * min((row + second).max(1).min() for row in first)
    problem = make(
        {"min_weights": [least] + [0] * 7}, {"max_weights": [1] * 7 + [most]}, doses=DOSES
    )
    exact = cd.exact_design(problem, 2 * size)
    assert exact.value == pytest.approx(best, rel=2e-4)
    assert exact.efficiency == pytest.approx(cd.solve(problem).value / best, rel=2e-4)
