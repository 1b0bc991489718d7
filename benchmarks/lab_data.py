"""Seeded generators of dose-response data as labs get them, with their truths.

The test curve is the reference curve at `potency * dose`, so the two are exactly parallel.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

Table = dict[str, np.ndarray]
Curve = Callable[[Any], Any]
DOSES = 10 * 3.0 ** np.arange(-4.5, 5)
_TOXIC = 10 * 2.0 ** np.arange(-2.5, 3)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def _logistic(dose: Any, bottom: float = 0.05, top: float = 3.0) -> Any:
    return bottom + (top - bottom) / (1 + (10 / dose) ** 1.2)


def _mortality(dose: Any) -> Any:
    return 1 / (1 + (10 / dose) ** 1.5)


def _offspring(dose: Any) -> Any:
    return np.exp(_logistic(dose, np.log(40), np.log(4)))


def _blurred(sd: float) -> Curve:
    """The mean curve over a normal shift of log dose."""
    shares = _WEIGHTS / _WEIGHTS.sum()
    return lambda dose: _logistic(np.asarray(dose)[..., None] * np.exp(sd * _NODES)) @ shares


class _Layout(NamedTuple):
    """Each row's group and unit, and its dose as it is written and as it acts."""

    group: np.ndarray
    unit: np.ndarray
    dose: np.ndarray
    acting: np.ndarray

    def table(self, unit: np.ndarray, y: np.ndarray) -> Table:
        names = np.array(["ref", "test"])[self.group]
        return {"group": names, "unit": unit, "dose": self.dose, "y": y}


def _layout(potency: float, units: int, repeats: int = 1, doses: np.ndarray = DOSES) -> _Layout:
    grids = np.meshgrid([0, 1], range(units), doses, range(repeats), indexing="ij")
    group, unit, dose, _ = (each.ravel() for each in grids)
    return _Layout(group, unit, dose, dose * potency**group)


def _independent(
    random: Generator, potency: float, sd: float = 0.08, cv: float = 0.0, outliers: float = 0.0
) -> Table:
    rows = _layout(potency, 3)
    mean = _logistic(rows.acting)
    y = mean + (sd + cv * mean) * random.normal(size=mean.size)
    gross = random.choice([-1, 1], mean.size) * random.uniform(5, 12, mean.size) * sd
    return rows.table(rows.unit, np.where(random.random(mean.size) < outliers, y + gross, y))


def _plates(random: Generator, potency: float, count: int = 3, by_sample: float = 0.07) -> Table:
    """Both samples on each plate, in triplicate. A plate has its own level, gain and log ED50."""
    rows = _layout(potency, count, 3)
    level, gain, shift = random.normal(0, [[0.05], [0.05], [0.15]], (3, count))[:, rows.unit]
    own = random.normal(0, by_sample, (2, count))[rows.group, rows.unit]
    mean = level + (1 + gain) * _logistic(rows.acting * np.exp(shift + own))
    return rows.table(rows.unit, mean + random.normal(0, 0.08, mean.size))


def _tubes(random: Generator, potency: float) -> Table:
    """One tube at each dose, which is 8% off and is read three times."""
    rows = _layout(potency, 3)
    tube = rows.group * DOSES.size + np.searchsorted(DOSES, rows.dose)
    error = random.normal(0, 0.08, 2 * DOSES.size)[tube]
    y = _logistic(rows.acting * np.exp(error)) + random.normal(0, 0.03, tube.size)
    return rows.table(tube, y)


def _series(random: Generator, potency: float) -> Table:
    """Three dilution series for each sample, in which each step is 4% off and that carries on."""
    rows = _layout(potency, 3)
    steps = random.normal(0, 0.04, (2, 3, DOSES.size))
    error = steps[..., ::-1].cumsum(-1)[..., ::-1].ravel()
    y = _logistic(rows.acting * np.exp(error)) + random.normal(0, 0.03, error.size)
    return rows.table(rows.unit + 3 * rows.group, y)


def _subjects(random: Generator, potency: float) -> Table:
    """Eight other subjects in each group, each at every dose."""
    rows = _layout(potency, 8)
    gain, shift = random.normal(0, [[[0.15]], [[0.3]]], (2, 2, 8))[:, rows.group, rows.unit]
    mean = 0.05 + (1 + gain) * (_logistic(rows.acting * np.exp(shift)) - 0.05)
    return rows.table(rows.unit + 8 * rows.group, mean + random.normal(0, 0.15, mean.size))


def _tanks(random: Generator, potency: float, correlation: float = 0.1) -> Table:
    """Four tanks of 20 fish at each dose."""
    rows = _layout(potency, 4, 1, _TOXIC)
    chance = _mortality(rows.acting)
    if correlation:
        size = 1 / correlation - 1
        chance = random.beta(chance * size, (1 - chance) * size)
    found = rows.table(np.arange(chance.size), random.binomial(20, chance))
    return found | {"total": np.full(chance.size, 20)}


def _counts(random: Generator, potency: float) -> Table:
    """Negative binomial, with the variance mean + mean² / 10."""
    rows = _layout(potency, 6)
    y = random.negative_binomial(10, 10 / (10 + _offspring(rows.acting)))
    return rows.table(np.arange(y.size), y)


class Setting(NamedTuple):
    """A kind of experiment.

    Attributes:
        curve: The mean of the reference, over any random effects.
        potency: The true one, which is also the margin.
    """

    generator: Callable[[Generator, float], Table]
    curve: Curve = _logistic
    potency: float = 1.25
    family: str = "normal"

    def draw(self, trial: int, potency: float | None = None) -> Table:
        """The data of one trial."""
        return self.generator(np.random.default_rng([1, trial]), potency or self.potency)

    def difference(self, doses: np.ndarray) -> np.ndarray:
        """The true reference curve minus the test curve."""
        return self.curve(doses) - self.curve(doses * self.potency)


_ON_PLATES = _blurred(np.hypot(0.15, 0.07))
SETTINGS = {
    "ideal": Setting(_independent),
    "cv": Setting(functools.partial(_independent, sd=0, cv=0.09)),
    "plates": Setting(_plates, _ON_PLATES),
    "six plates": Setting(functools.partial(_plates, count=6), _ON_PLATES),
    "subjects": Setting(_subjects, _blurred(0.3), 2.0),
    "tubes": Setting(_tubes),
    "series": Setting(_series),
    "ideal tanks": Setting(functools.partial(_tanks, correlation=0), _mortality, 2.0, "binomial"),
    "tanks": Setting(_tanks, _mortality, 2.0, "binomial"),
    "counts": Setting(_counts, _offspring, 2.0, "poisson"),
    "outliers": Setting(functools.partial(_independent, outliers=0.03)),
}
