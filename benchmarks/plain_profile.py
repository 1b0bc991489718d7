"""The likelihood band by a plain loop over SciPy. It shares no code with the package.

It is the truth of the tests, and the peer of the benchmark.
"""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import brentq, least_squares
from scipy.special import rel_entr

from . import plain
from .plain import Study


class Profile:
    """W(z, δ) for the first of two groups less the second, from their means at each dose.

    Each group is a study's, with its `doses`, `counts`, `means`, and `limits` by parameter. Its
    parameters are the fit, and the first of them is an intercept.
    """

    def __init__(self, groups: list[Study], starts: int) -> None:
        self.groups = groups
        self.names = [(k, key) for k, group in enumerate(groups) for key in group["parameters"]]
        self.fit = np.array([groups[k]["parameters"][key] for k, key in self.names])
        free = (-np.inf, np.inf)
        self.limits = np.array([groups[k]["limits"].get(key, free) for k, key in self.names])
        axes = [
            np.geomspace(*ends, starts) if np.isfinite(ends).all() else [value]
            for value, ends in zip(self.fit, self.limits, strict=True)
        ]
        self.starts = [self.fit, *(np.array(each) for each in itertools.product(*axes))]
        self.least = (self.residuals(self.fit) ** 2).sum()

    def _at(self, theta: np.ndarray) -> list[Study]:
        values = iter(theta)
        return [
            g | {"parameters": dict(zip(g["parameters"], values, strict=False))}
            for g in self.groups
        ]

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        """Those whose squares sum to the deviance."""
        found = []
        for group in self._at(theta):
            seen, mean = group["means"], plain.response(group, group["doses"])
            squares = (seen - mean) ** 2 / group["sigma"] ** 2
            if group.get("family") == "binomial":
                squares = 2 * (rel_entr(seen, mean) + rel_entr(1 - seen, 1 - mean))
            found.append(np.sign(seen - mean) * np.sqrt(group["counts"] * np.abs(squares)))
        return np.concatenate(found)

    def contrast(self, theta: np.ndarray, z: float) -> float:
        """The difference of the responses at dose z."""
        first, second = (plain.response(group, z) for group in self._at(theta))
        return float(first - second)

    def excess(self, z: float, delta: float) -> float:
        """W. The first group's intercept is solved for, so that the contrast is exactly δ."""

        def residuals(rest: np.ndarray) -> np.ndarray:
            first, second = self._at(np.append(0.0, rest))
            wanted = plain.response(second, z) + delta
            if first.get("family") == "binomial":
                wanted = -np.log(1 / np.clip(wanted, 1e-12, 1 - 1e-12) - 1)
            return self.residuals(np.append(wanted - plain.mean_and_gradient(first, z)[0], rest))

        options: Any = {"bounds": self.limits[1:].T, "x_scale": "jac"}
        costs = (least_squares(residuals, start[1:], **options).cost for start in self.starts)
        return 2 * min(costs) - self.least

    def edge(self, z: float, critical: float, step: float) -> float:
        """The end of the band on the side of `step`, which is a first guess at its distance."""
        centre = self.contrast(self.fit, z)
        while self.excess(z, centre + step) < critical:
            step *= 2
        return centre + step * brentq(
            lambda share: self.excess(z, centre + share * step) - critical, 0, 1, xtol=1e-4
        )


def of_fits(fits: Any, limits: dict[str, Any], starts: int) -> Profile:
    """The profile of an analysis's fits."""
    keys = ("parameters", "sigma", "family", "doses", "counts", "means")
    return Profile(
        [
            {key: getattr(fit, key) for key in keys}
            | {"model": fit.to_dict()["model"], "limits": limits}
            for fit in fits
        ],
        starts,
    )
