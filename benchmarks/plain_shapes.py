"""The band over candidate shapes in plain NumPy, as a peer and as the truth for tests.

A shape is linear once its nonlinear parameters are held at a node. Nodes that fit too badly to lie
within any band are dropped first, and every pair of the two groups' nodes is then tried.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Z = np.union1d(np.linspace(0, 1, 15), [0.01, 0.03])
SHAPES = ["linear", "quadratic", "emax", "exponential", "sigmoid_emax"]
_FAR = 14


def _nodes(fineness: int) -> list[tuple[int, Callable[[np.ndarray], list[np.ndarray]]]]:
    """Each node's number of parameters, and its columns beside the constant."""
    found: list = [(2, lambda t: [t]), (3, lambda t: [t, t * t])]
    found += [(3, lambda t, k=k: [t / (k + t)]) for k in np.geomspace(0.005, 1.5, 24)]
    found += [(3, lambda t, k=k: [np.exp(t / k)]) for k in np.geomspace(0.1, 2, 10)]
    for k in np.geomspace(0.05, 1.2, 40 * fineness):
        found += [
            (4, lambda t, k=k, h=h: [t**h / (k**h + t**h)])
            for h in np.geomspace(1.2, 7, 9 * fineness)
        ]
    return found


class Sample(NamedTuple):
    """A group's mean at each dose, and the variance within the doses."""

    means: np.ndarray
    variance: float


class PlainBand:
    """The band of two groups, with `each` subjects at every one of some doses in [0, 1]."""

    def __init__(self, doses: np.ndarray, each: int, fineness: int = 1) -> None:
        self.each = each
        sizes, columns = zip(*_nodes(fineness), strict=True)
        self.penalty = 2 * np.array(sizes)
        tables = [[np.column_stack([1 + 0 * t, *own(t)]) for t in (doses, Z)] for own in columns]
        self.hat = np.array([x @ np.linalg.pinv(x) for x, _ in tables])
        self.predict = np.array([z @ np.linalg.pinv(x) for x, z in tables])
        self.spread = (self.predict**2).sum(-1) / each

    def draw(self, means: np.ndarray, variance: float, random: np.random.Generator) -> Sample:
        """A sample with these true means."""
        freedom = (self.each - 1) * means.size
        noise = random.normal(0, np.sqrt(variance / self.each), means.size)
        return Sample(means + noise, variance * random.chisquare(freedom) / freedom)

    def _deviance(self, sample: Sample) -> np.ndarray:
        return self.each * ((sample.means - self.hat @ sample.means) ** 2).sum(-1) / sample.variance

    def _pairs(self, samples: list[Sample]) -> tuple[np.ndarray, ...]:
        """For each pair of near nodes: the excess deviance, the difference and its variance."""
        parts = []
        for sample in samples:
            excess = self._deviance(sample)
            excess -= excess.min()
            near = excess < _FAR
            parts.append(
                (
                    excess[near],
                    self.predict[near] @ sample.means,
                    sample.variance * self.spread[near],
                )
            )
        a, b = parts
        i, j = np.nonzero(a[0][:, None] + b[0] < _FAR)
        return (a[0][i] + b[0][j])[:, None], a[1][i] - b[1][j], a[2][i] + b[2][j]

    def edges(self, samples: list[Sample], critical: float) -> tuple[np.ndarray, np.ndarray]:
        """The band on `Z`."""
        excess, difference, variance = self._pairs(samples)
        half = np.where(excess <= critical, np.sqrt(np.abs(critical - excess) * variance), -np.inf)
        return (difference - half).min(0), (difference + half).max(0)

    def critical(
        self, samples: list[Sample], replicates: int, random: np.random.Generator
    ) -> float:
        """The 95% value, simulated from the fits with the least AIC."""
        best = [(self._deviance(each) + self.penalty).argmin() for each in samples]
        first, second = (self.predict[k] @ x.means for k, x in zip(best, samples, strict=True))
        truths = [(self.hat[k] @ x.means, x.variance) for k, x in zip(best, samples, strict=True)]
        largest = []
        for _ in range(replicates):
            excess, difference, variance = self._pairs([self.draw(*x, random) for x in truths])
            largest.append((excess + (difference - first + second) ** 2 / variance).min(0).max())
        return sorted(largest)[round(0.95 * (replicates + 1)) - 1]
