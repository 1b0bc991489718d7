"""The criterion in plain NumPy, with gradients by hand. It shares no code with the package.

The peers optimise it, and the tests and the random problems take it as the truth.
"""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

Study = dict[str, Any]
# The one formula here: a line with a bell in log dose, whose place and width are known.
BELL = "e0 + slope * t + height * exp(-((log10(t) - centre) / width)^2)"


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
    name, q, t = group.get("model"), group["parameters"], np.asarray(t, float)
    if group.get("formula") == BELL:
        bell = (t > 0) * np.exp(-(((_log(t) / np.log(10) - q["centre"]) / q["width"]) ** 2))
        rows = {"e0": np.ones_like(t), "slope": t, "height": bell}
        mean = sum(q[key] * row for key, row in rows.items())
    elif name in ("linear", "quadratic", "polynomial"):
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
    """A group's h and the gradient of its response, in the stacked parameters of all groups."""
    group, shared = study["groups"][side], study.get("shared", ())
    labels = [
        [key if key in shared else (k, key) for key in mean_and_gradient(each, t[:0])[1]]
        for k, each in enumerate(study["groups"])
    ]
    order = list(dict.fromkeys(itertools.chain(*labels)))
    mean, rows = mean_and_gradient(group, t)
    f = np.zeros((len(t), len(order)))
    f[:, [order.index(label) for label in labels[side]]] = np.stack(list(rows.values()), -1)
    family = group.get("family", "normal")
    if family == "normal":
        return f / group.get("sigma", 1.0), f
    slope = (np.exp(mean) if family == "poisson" else expit(mean) * expit(-mean))[:, None]
    return f * np.sqrt(slope), f * slope


def response(group: Study, t: Any) -> np.ndarray:
    """The mean, the probability or the rate."""
    link = {"binomial": expit, "poisson": np.exp}.get(group.get("family"), np.asarray)
    return link(mean_and_gradient(group, t)[0])


def log_dose_gradient(study: Study, side: int, goal: float) -> np.ndarray:
    """The gradient of the logarithm of a group's dose for a level or an effect."""
    group, top = study["groups"][side], ends_of(study, side)[1]
    ends, shares = np.zeros(2), np.array([1.0, 0.0])
    if study["target"] == "potency":
        ends, shares = np.array([0.0, 1e60 * top]), np.array([1 - goal, goal])
        ends[0] -= ends[1] * (group["model"] == "logistic")
    level = shares @ response(group, ends) + goal * (study["target"] != "potency")
    scan = top * np.geomspace(1e-12, 1e3, 1500)
    with np.errstate(over="ignore"):  # far above the dose that is sought
        first = np.argmax(np.diff(np.sign(response(group, scan) - level)) != 0)
    dose = brentq(lambda t: response(group, t) - level, *scan[first : first + 2], xtol=1e-300)
    around = response(group, dose * np.exp(1e-3 * np.array([-2, -1, 1, 2])))
    slope = around @ [1, -8, 8, -1] / 12e-3
    return np.append(shares, -1) @ vectors(study, side, np.append(ends, dose))[1] / slope


def contrasts(study: Study) -> np.ndarray:
    """Each contrast's weight for each group."""
    count, compare = len(study["groups"]), study.get("compare", "reference")
    if not isinstance(compare, str):
        return np.array([[each.get(g["name"], 0.0) for g in study["groups"]] for each in compare])
    pairs, eye = list(itertools.combinations(range(count), 2)), np.eye(count)
    chosen = pairs if compare == "pairs" else pairs[: count - 1]
    return np.array([eye[a] - eye[b] for a, b in chosen]) if chosen else eye


def goals(study: Study) -> np.ndarray | None:
    """The levels or effects of a dose target."""
    if study.get("target", "curve") == "curve":
        return None
    return np.array(study.get("effects", study.get("levels", [0.5])))


def c_vectors(study: Study, z: np.ndarray) -> np.ndarray:
    """c, by contrast and by dose, level or effect."""
    by_group = [
        vectors(study, side, z)[1]
        if goals(study) is None
        else [log_dose_gradient(study, side, goal) for goal in z]
        for side in range(len(study["groups"]))
    ]
    return np.tensordot(contrasts(study), by_group, 1)


def ends_of(study: Study, side: int | None = None) -> tuple[float, float]:
    """A group's space, or the region."""
    if side is None:
        spaces = [ends_of(study, k) for k in range(len(study["groups"]))]
        lower = max(each[0] for each in spaces)
        if study.get("scale") == "log" and "doses" in study:
            lower = min(dose for dose in study["doses"] if dose > 0)
        return tuple(study.get("region", (lower, min(each[1] for each in spaces))))
    doses = next(
        each[key]
        for each in (study["groups"][side], study)
        for key in ("space", "doses")
        if key in each
    )
    return min(doses), max(doses)


def fine_mesh(study: Study, side: int | None = None, size: int = 4000) -> np.ndarray:
    """Even points on a space or the region, and many more at both ends and across each bell."""
    (lower, upper), tail = ends_of(study, side), np.geomspace(1e-16, 0.05, size // 4)
    share = np.concatenate([np.linspace(0, 1, size + 1), tail, 1 - tail[size // 8 :]])
    parts = [lower + (upper - lower) * share]
    if study.get("scale") == "log":
        parts.append(np.geomspace(lower or 1e-12 * upper, upper, size))
    for q in (group["parameters"] for group in study["groups"] if "formula" in group):
        parts.append(10 ** (q["centre"] + q["width"] * np.linspace(-6, 6, size // 4)))
    return np.unique(np.clip(np.concatenate(parts), lower, upper))


class Information:
    """The information of some designs, as the triangular factor of a QR decomposition."""

    def __init__(self, study: Study, designs: Any, allocation: Any) -> None:
        self.study, self.allocation, self.designs = study, np.asarray(allocation), designs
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

    def seen(self, z: np.ndarray) -> np.ndarray:
        """c, where the information is the identity."""
        return c_vectors(self.study, z) @ self.whitener

    def variance(self, z: Any) -> np.ndarray:
        """φ, with a row for each contrast."""
        return (self.seen(np.asarray(z, float)) ** 2).sum(-1)

    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        if (z := goals(self.study)) is not None:
            return z, np.full(z.size, 1 / z.size)
        if measure := self.study.get("measure"):
            return np.array(measure["points"]), np.array(measure["weights"])
        edges = fine_mesh(self.study, None, 1000 if float(self.study["p"]) < 1000 else 4000)
        log = self.study.get("scale") == "log"
        edges = np.log(edges) if log else edges
        nodes, weights = np.polynomial.legendre.leggauss(4)
        widths = np.diff(edges)[:, None]
        nodes = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
        return np.exp(nodes) if log else nodes, (widths * weights / 2 / widths.sum()).ravel()

    def criterion(self) -> float:
        """μ_p under the study's own guess."""
        p = float(self.study.get("p", "inf"))
        if p == np.inf and "measure" not in self.study and goals(self.study) is None:
            mesh = fine_mesh(self.study)
            values = self.variance(mesh)
            beside = np.pad(values, ((0, 0), (1, 1)))
            rows, tops = np.nonzero((values >= beside[:, 2:]) & (values >= beside[:, :-2]))
            near = tops[np.argsort(values[rows, tops])[-12 * len(values) :], None]
            near = (near + np.linspace(-1, 1, 81)).ravel()
            return float(self.variance(np.interp(near, np.arange(mesh.size), mesh)).max())
        nodes, weights = self._measure()
        values = self.variance(nodes)
        return float(values.max() * ((values / values.max()) ** p @ weights).mean() ** (1 / p))

    def lower_bound(self, rho: Any, by_contrast: Any = None) -> float:
        """L² over the largest feasible trace, for free designs without limits on their weights."""
        study, p = self.study, float(self.study.get("p", "inf"))
        points, mass = np.asarray(rho.points), rho.weights if by_contrast is None else by_contrast
        if p < np.inf:
            points, weights = self._measure()
            variance = self.variance(points)
            mass = weights * (variance / self.criterion()) ** (p - 1) / len(variance)
        seen = self.seen(points).reshape(-1, len(self.whitener))
        target, tables = (seen.T * np.ravel(mass)) @ seen, []

        def quadratic(rows: np.ndarray) -> np.ndarray:
            return ((rows @ self.whitener @ target) * (rows @ self.whitener)).sum(1)

        for k, (group, design) in enumerate(zip(study["groups"], self.designs, strict=True)):
            if "design" in group:
                tables.append(
                    quadratic(self._rows(k, design.points, design.weights)).sum(keepdims=True)
                )
            else:
                doses = np.array(study["doses"]) if "doses" in study else fine_mesh(study, k)
                tables.append(quadratic(vectors(study, k, doses)[0]))
        tops = np.array([table.max() for table in tables])
        free = study.get("allocation") == "optimal"
        if study.get("common_design"):
            most = (self.allocation @ tables).max()
        elif study.get("shared") or self.earlier:
            most = tops.max() if free else self.allocation @ tops
        else:
            # The criterion is a sum over the groups, and each term has its own bound.
            own = np.array([quadratic(rows).sum() for rows in self.planned]) ** 2
            own /= np.maximum(tops, 1e-300)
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


def criterion(study: Study, designs: Any, allocation: Any = None) -> float:
    """μ_p, averaged over any scenarios. The groups have equal shares by default."""
    allocation = np.full(len(designs), 1 / len(designs)) if allocation is None else allocation
    scenarios = study.get("scenarios", [{"set": {}}])
    values = [
        Information(under(study, each["set"]), designs, np.asarray(allocation)).criterion()
        for each in scenarios
    ]
    return float(np.average(values, weights=[each.get("weight", 1.0) for each in scenarios]))
