"""The criterion in plain NumPy, with gradients by hand. It shares no code with the package.

The peers optimise it, and the tests and the random problems take it as the truth.
"""

from typing import Any

import numpy as np
from scipy.special import expit

Study = dict[str, Any]


def _log(x: np.ndarray) -> np.ndarray:
    return np.log(np.where(x > 0, x, 1.0))


def _shape(name: str, q: dict[str, float], t: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """The part of the mean that is multiplied by a linear parameter, and its own derivatives."""
    if name in ("emax", "michaelis_menten"):
        key = "ed50" if name == "emax" else "km"
        return t / (q[key] + t), {key: -t / (q[key] + t) ** 2}
    if name == "exponential":
        growth = np.exp(t / q["delta"])
        return growth, {"delta": -growth * t / q["delta"] ** 2}
    if name == "loglinear":
        return np.log(t + q["offset"]), {"offset": 1 / (t + q["offset"])}
    if name == "logistic":
        x = (t - q["ed50"]) / q["delta"]
        slope = expit(x) * expit(-x) / q["delta"]
        return expit(x), {"ed50": -slope, "delta": -slope * x}
    if name == "sigmoid_emax":
        x = _log(t / q["ed50"])
        share = (t > 0) * expit(q["hill"] * x)
        slope = share * expit(-q["hill"] * x)
        return share, {"ed50": -slope * q["hill"] / q["ed50"], "hill": slope * x}
    a, b, x = q["delta1"], q["delta2"], t / q["scal"]
    hump = (a + b) ** (a + b) / (a**a * b**b) * x**a * (1 - x) ** b
    return hump, {
        "delta1": hump * (_log(x) + np.log(1 + b / a)),
        "delta2": hump * (_log(1 - x) + np.log(1 + a / b)),
    }


def mean_and_gradient(group: Study, t: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A built-in model's mean, and its derivative in each estimated parameter."""
    name, q, t = group["model"], group["parameters"], np.asarray(t, float)
    if name in ("linear", "quadratic", "polynomial"):
        rows = {key: t**k for k, key in enumerate(q)}
        mean = sum(q[key] * row for key, row in rows.items())
    else:
        factor = next(key for key in ("emax", "vmax", "scale", "slope") if key in q)
        shape, slopes = _shape(name, q, t)
        rows = {key: np.ones_like(t) for key in ("e0", "base") if key in q} | {factor: shape}
        mean = sum(q[key] * row for key, row in rows.items())
        rows |= {key: q[factor] * slope for key, slope in slopes.items()}
    return mean, {key: row for key, row in rows.items() if key not in group.get("known", ())}


def gradient(group: Study, t: Any) -> np.ndarray:
    """The gradient, with the parameters on the last axis."""
    return np.stack(list(mean_and_gradient(group, t)[1].values()), -1)


def vectors(study: Study, side: int, t: Any) -> tuple[np.ndarray, np.ndarray]:
    """A group's h and its part of c, in the stacked parameters of both groups."""
    group, shared = study["groups"][side], study.get("shared", ())
    labels = [
        [key if key in shared else (k, key) for key in mean_and_gradient(each, t[:0])[1]]
        for k, each in enumerate(study["groups"])
    ]
    order = list(dict.fromkeys(labels[0] + labels[1]))
    mean, rows = mean_and_gradient(group, t)
    f = np.zeros((len(t), len(order)))
    f[:, [order.index(label) for label in labels[side]]] = np.stack(list(rows.values()), -1)
    family = group.get("family", "normal")
    if family == "normal":
        return f / group.get("sigma", 1.0), f * (1 - 2 * side)
    slope = (np.exp(mean) if family == "poisson" else expit(mean) * expit(-mean))[:, None]
    return f * np.sqrt(slope), f * slope * (1 - 2 * side)


def ends_of(study: Study, side: int | None = None) -> tuple[float, float]:
    """A group's space, or the region."""
    if side is None:
        spaces = [ends_of(study, k) for k in range(2)]
        return tuple(study.get("region", (max(s[0] for s in spaces), min(s[1] for s in spaces))))
    doses = next(
        each[key]
        for each in (study["groups"][side], study)
        for key in ("space", "doses")
        if key in each
    )
    return min(doses), max(doses)


def fine_mesh(lower: float, upper: float, size: int = 4000) -> np.ndarray:
    """Even points, and many more towards both ends."""
    tail = np.geomspace(1e-16, 0.05, size // 4)
    share = np.unique(np.concatenate([np.linspace(0, 1, size + 1), tail, 1 - tail[size // 8 :]]))
    return np.clip(lower + (upper - lower) * share, lower, upper)


class Information:
    """The information of some designs, as the triangular factor of a QR decomposition."""

    def __init__(self, study: Study, designs: Any, allocation: Any) -> None:
        self.study, self.allocation, self.designs = study, allocation, designs
        self.planned = [
            self._rows(k, d.points, allocation[k] * np.asarray(d.weights))
            for k, d in enumerate(designs)
        ]
        self.earlier = [
            self._rows(k, seen["points"], np.array(seen["counts"]) / study["n"])
            for k, group in enumerate(study["groups"])
            if (seen := group.get("observed"))
        ]
        stacked = np.vstack(self.planned + self.earlier)
        scale = np.abs(stacked).max(0)
        self.whitener = np.linalg.inv(np.linalg.qr(stacked / scale, "r")) / scale[:, None]

    def _rows(self, side: int, points: Any, weights: np.ndarray) -> np.ndarray:
        return vectors(self.study, side, np.asarray(points, float))[0] * np.sqrt(weights)[:, None]

    def seen(self, t: np.ndarray) -> np.ndarray:
        """c, where the information is the identity."""
        return (vectors(self.study, 0, t)[1] + vectors(self.study, 1, t)[1]) @ self.whitener

    def variance(self, t: Any) -> np.ndarray:
        """φ."""
        return (self.seen(np.asarray(t, float)) ** 2).sum(1)

    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        if "measure" in self.study:
            return np.array(self.study["measure"]["points"]), np.array(
                self.study["measure"]["weights"]
            )
        edges = fine_mesh(*ends_of(self.study), 1000 if float(self.study["p"]) < 1000 else 4000)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        widths = np.diff(edges)[:, None]
        return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (
            widths * weights / 2 / widths.sum()
        ).ravel()

    def criterion(self) -> float:
        """μ_p under the study's own guess."""
        p = float(self.study.get("p", "inf"))
        if p == np.inf and "measure" not in self.study:
            mesh = fine_mesh(*ends_of(self.study))
            values = self.variance(mesh)
            beside = np.pad(values, 1)
            tops = np.flatnonzero((values >= beside[2:]) & (values >= beside[:-2]))
            near = tops[np.argsort(values[tops])[-12:], None] + np.linspace(-1, 1, 81)
            return float(self.variance(np.interp(near.ravel(), np.arange(mesh.size), mesh)).max())
        nodes, weights = self._measure()
        values = self.variance(nodes)
        return float(values.max() * (weights @ (values / values.max()) ** p) ** (1 / p))

    def lower_bound(self, rho: Any) -> float:
        """L² over the largest feasible trace, for free designs without limits on their weights."""
        study, p = self.study, float(self.study.get("p", "inf"))
        points, mass = np.asarray(rho.points), np.asarray(rho.weights)
        if p < np.inf:
            points, weights = self._measure()
            mass = weights * (self.variance(points) / self.criterion()) ** (p - 1)
        seen = self.seen(points)
        target, tables = (seen.T * mass) @ seen, []

        def quadratic(rows: np.ndarray) -> np.ndarray:
            return ((rows @ self.whitener @ target) * (rows @ self.whitener)).sum(1)

        for k, (group, design) in enumerate(zip(study["groups"], self.designs, strict=True)):
            if "design" in group:
                tables.append(
                    quadratic(self._rows(k, design.points, design.weights)).sum(keepdims=True)
                )
            else:
                doses = (
                    np.array(study["doses"]) if "doses" in study else fine_mesh(*ends_of(study, k))
                )
                tables.append(quadratic(vectors(study, k, doses)[0]))
        tops = np.array([table.max() for table in tables])
        free = study.get("allocation") == "optimal"
        if study.get("common_design"):
            most = (self.allocation[0] * tables[0] + self.allocation[1] * tables[1]).max()
        elif study.get("shared") or self.earlier:
            most = tops.max() if free else self.allocation @ tops
        else:
            # The criterion is a sum over the groups, and each term has its own bound.
            own = np.array([quadratic(rows).sum() for rows in self.planned]) ** 2 / tops
            return float(np.sqrt(own).sum() ** 2 if free else (own / self.allocation).sum())
        return float(
            np.trace(target) ** 2 / (most + sum(quadratic(rows).sum() for rows in self.earlier))
        )


def under(study: Study, settings: dict[str, float]) -> Study:
    """The study with a scenario's parameters."""
    groups = [
        group
        | {
            "parameters": {
                key: settings.get(f"{group['name']}.{key}", value)
                for key, value in group["parameters"].items()
            }
        }
        for group in study["groups"]
    ]
    return {key: value for key, value in study.items() if key not in ("scenarios", "robust")} | {
        "groups": groups
    }


def criterion(study: Study, designs: Any, allocation: Any = (0.5, 0.5)) -> float:
    """μ_p, averaged over any scenarios."""
    scenarios = study.get("scenarios", [{"set": {}}])
    values = [
        Information(under(study, each["set"]), designs, np.asarray(allocation)).criterion()
        for each in scenarios
    ]
    return float(np.average(values, weights=[each.get("weight", 1.0) for each in scenarios]))
