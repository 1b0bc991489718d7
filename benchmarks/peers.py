"""The peers: what a careful user would write with pyswarms, cvxpy or SciPy.

Each gets whitened analytic gradients, and tables that are worked out once.
"""

import contextlib
import logging
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from . import plain
from .plain import Study

GRID = 2001


class Found(NamedTuple):
    """A peer's design for one group."""

    points: np.ndarray
    weights: np.ndarray


class _Group:
    """A group's whitened gradients, and its part of φ on a grid as one matrix product."""

    def __init__(self, study: Study, side: int, grid: int) -> None:
        self.group, self.ends = study["groups"][side], plain.ends_of(study, side)
        self.doses = np.array(study["doses"]) if "doses" in study else np.linspace(*self.ends, GRID)
        f = plain.gradient(self.group, self.doses)
        self.whitener, self.size = np.linalg.inv(np.linalg.qr(f, "r")) * len(f) ** 0.5, f.shape[1]
        c = self.at(np.linspace(*plain.ends_of(study), grid))
        self.pairs = (c[:, :, None] * c[:, None]).reshape(grid, -1).T * self.group["sigma"] ** 2 * 2

    def at(self, t: np.ndarray) -> np.ndarray:
        return plain.gradient(self.group, t) @ self.whitener

    def variance(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        f = self.at(points)
        inverse = np.linalg.inv((f.mT * weights[..., None, :]) @ f + 1e-12 * np.eye(self.size))
        return inverse.reshape(*points.shape[:-1], -1) @ self.pairs


def _trapezoid(size: int) -> np.ndarray:
    return np.r_[0.5, np.ones(size - 2), 0.5] / (size - 1)


def _norm(variance: np.ndarray, p: float) -> np.ndarray:
    return (
        variance.max(-1)
        if p == np.inf
        else (variance**p @ _trapezoid(variance.shape[-1])) ** (1 / p)
    )


def pyswarms(study: Study, grid: int, particles: int = 64, steps: int = 500) -> list[Found]:
    """The global-best swarm, with the criterion vectorised over the particles."""
    groups, p = [_Group(study, side, grid) for side in range(2)], float(study.get("p", "inf"))
    splits = np.cumsum([group.size for group in groups for _ in range(2)])

    def designs(x: np.ndarray) -> list[Found]:
        parts = np.split(x, splits[:-1], -1)
        pairs = zip(groups, parts[::2], parts[1::2], strict=True)
        return [
            Found(g.ends[0] + np.ptp(g.ends) * u, (w + 1e-9) / (w + 1e-9).sum(-1, keepdims=True))
            for g, u, w in pairs
        ]

    def values(x: np.ndarray) -> np.ndarray:
        return _norm(
            np.abs(
                sum(
                    group.variance(*design)
                    for group, design in zip(groups, designs(x), strict=True)
                )
            ),
            p,
        )

    # pyswarms starts a log file in the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        from pyswarms.single import GlobalBestPSO

        np.random.seed(0)
        bounds = np.zeros(splits[-1]), np.ones(splits[-1])
        swarm = GlobalBestPSO(
            particles,
            int(splits[-1]),
            {"c1": 1.4962, "c2": 1.4962, "w": 0.7298},
            bounds,
            bh_strategy="nearest",
        )
        logging.getLogger().setLevel(logging.WARNING)
        return designs(swarm.optimize(values, steps, verbose=False)[1])


def cvxpy(study: Study) -> Callable[[], list[Found]]:
    """The semidefinite program on a list of doses, built once, as a call that Clarabel solves."""
    import cvxpy as cp

    groups = [_Group(study, side, GRID) for side in range(2)]
    p = float(study.get("p", "inf"))
    weights = [cp.Variable(group.doses.size, nonneg=True) for group in groups]
    constraints = []
    variance = 0
    for group, w in zip(groups, weights, strict=True):
        f = group.at(group.doses)
        size = group.size
        information = cp.reshape(
            (f[:, :, None] * f[:, None]).reshape(len(f), -1).T @ w, (size, size), order="C"
        )
        inverse = cp.Variable((size, size), symmetric=True)
        constraints += [
            cp.sum(w) == 1,
            cp.bmat([[information, np.eye(size)], [np.eye(size), inverse]]) >> 0,
        ]
        variance += group.pairs.T @ cp.vec(inverse, order="C")
    share = _trapezoid(GRID)
    if p == np.inf:
        objective = cp.max(variance)
    elif p == 1:
        objective = share @ variance
    else:
        objective = cp.pnorm(cp.multiply(share ** (1 / p), variance), p)
    program = cp.Problem(cp.Minimize(objective), constraints)

    def solve() -> list[Found]:
        program.solve(solver="CLARABEL")
        return [
            Found(group.doses, w.value.clip(0) / w.value.clip(0).sum())
            for group, w in zip(groups, weights, strict=True)
        ]

    return solve


class ListProgram:
    """The semidefinite program of any comparison on a dose list, for p = ∞, compiled once.

    Its matrices are cvxpy parameters, so that it can be solved again for other guesses. Groups
    that share no parameter have a cone each. Curves are compared on `grid` doses.
    """

    def __init__(self, study: Study, grid: int) -> None:
        import cvxpy as cp

        self.doses, count = np.array(study["doses"], float), len(study["groups"])
        self.z, lower, upper = plain.goals(study), *plain.ends_of(study)
        self.direct = self.z is not None and self.z.size == 1 and not study.get("shared")
        if self.z is None:
            self.z = lower + (upper - lower) * np.linspace(0, 1, grid) ** 2
        self.blocks = [range(count)] if study.get("shared") else [[k] for k in range(count)]
        self.weights = [cp.Variable(self.doses.size) for _ in range(count)]
        constraints = [cp.sum(w) == 1 for w in self.weights]
        for w, group in zip(self.weights, study["groups"], strict=True):
            constraints.append(w >= np.array(group.get("min_weights", 0.0)))
            constraints += [w <= np.array(group["max_weights"])] if "max_weights" in group else []
        self.parameters, parts = [], []
        for members, (outer, c) in zip(self.blocks, self._tables(study), strict=True):
            self.parameters.append((cp.Parameter(outer.shape), cp.Parameter(c.shape)))
            (outer, c), size = self.parameters[-1], round(len(outer) ** 0.5)
            stacked = cp.hstack([self.weights[k] for k in members]) / count
            information = cp.reshape(outer @ stacked, (size, size), order="C")
            # For one number of each group, the cone needs one more row, and not twice as many.
            border = c if self.direct else np.eye(size)
            bound = cp.Variable((border.shape[1],) * 2, symmetric=True)
            constraints.append(cp.bmat([[information, border], [border.T, bound]]) >> 0)
            parts.append(bound[0] if self.direct else c @ cp.vec(bound, order="C"))
        if not study.get("shared"):
            parts = [
                sum(a**2 * parts[k] for k, a in enumerate(row) if a)
                for row in plain.contrasts(study)
            ]
        self.program = cp.Problem(cp.Minimize(cp.max(cp.hstack(parts))), constraints)

    def _tables(self, study: Study) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each block, h hᵀ at the doses and c, or c cᵀ, whitened."""
        for members in self.blocks:
            own = (
                study if study.get("shared") else study | {"groups": [study["groups"][members[0]]]}
            )
            h = np.vstack([plain.vectors(own, k, self.doses)[0] for k in range(len(members))])
            whitener = np.linalg.inv(np.linalg.qr(h, "r")) * len(h) ** 0.5
            h, c = h @ whitener, np.vstack(plain.c_vectors(own, self.z)) @ whitener
            outer, pairs = ((x[:, :, None] * x[:, None]).reshape(len(x), -1) for x in (h, c))
            yield outer.T, c.T if self.direct else pairs

    def load(self, study: Study) -> None:
        """Take a study's guesses. This is not counted in the peer's time."""
        for parameters, tables in zip(self.parameters, self._tables(study), strict=True):
            parameters[0].value, parameters[1].value = tables

    def solve(self) -> list[Found]:
        """The designs for the guesses that were loaded."""
        self.program.solve(solver="CLARABEL")
        return [Found(self.doses, w.value.clip(0) / w.value.clip(0).sum()) for w in self.weights]


def list_program(study: Study, optimum: float) -> ListProgram:
    """The program on the coarsest grid that reaches a gap of 1e-6, or else on the finest."""
    for grid in (126, 251, 501, 1001, GRID):
        program = ListProgram(study, grid)
        program.load(study)
        if gap(study, program.solve(), optimum) <= 1e-6:
            break
    return program


def slsqp(study: Study, starts: list[Found]) -> list[Found]:
    """SLSQP from given designs, with the ends held and the inner points boxed."""
    from scipy.optimize import minimize

    groups, p = [_Group(study, side, GRID) for side in range(2)], float(study.get("p", "inf"))
    first, bounds = [], []
    for group, (points, weights) in zip(groups, starts, strict=True):
        inner = (points - group.ends[0]) / np.ptp(group.ends)
        first += [inner[1:-1], np.log(weights[1:] / weights[0])]
        bounds += [
            *zip((inner[:-2] + inner[1:-1]) / 2, (inner[1:-1] + inner[2:]) / 2, strict=True),
            *[(-8, 8)] * (len(points) - 1),
        ]
    splits = np.cumsum([len(each) for each in first])

    def designs(x: np.ndarray) -> list[Found]:
        parts, edge = np.split(x, splits, -1), np.zeros((*x.shape[:-1], 1))
        points = [
            g.ends[0] + np.ptp(g.ends) * np.concatenate([edge, u, edge + 1], -1)
            for g, u in zip(groups, parts[:4:2], strict=True)
        ]
        weights = [np.exp(np.concatenate([edge, logits], -1)) for logits in parts[1:4:2]]
        return [
            Found(x, w / w.sum(-1, keepdims=True)) for x, w in zip(points, weights, strict=True)
        ]

    def variance(x: np.ndarray) -> np.ndarray:
        return sum(
            group.variance(*design) for group, design in zip(groups, designs(x), strict=True)
        )

    def slopes(function: Any) -> Any:
        """Forward differences in all directions, as one batch."""
        return lambda x: (lambda values: (values[1:] - values[0]).T / 1e-7)(
            function(x + 1e-7 * np.eye(x.size + 1, x.size, -1))
        )

    def slack(x: np.ndarray) -> np.ndarray:
        return x[..., -1:] - variance(x) / scale

    def value(x: np.ndarray) -> np.ndarray:
        return _norm(variance(x), p) / scale

    x = np.concatenate(first)
    scale, options = (
        _norm(variance(x), p),
        {"method": "SLSQP", "options": {"ftol": 1e-8, "maxiter": 200}},
    )
    if p < np.inf:
        return designs(minimize(value, x, jac=slopes(value), bounds=bounds, **options).x)
    constraint = {"type": "ineq", "fun": slack, "jac": slopes(slack)}
    last = np.eye(x.size + 1)[-1]
    return designs(
        minimize(
            lambda x: x[-1],
            np.append(x, 1),
            jac=lambda _: last,
            bounds=[*bounds, (0, None)],
            constraints=constraint,
            **options,
        ).x
    )


def d_optimal(group: Study, ends: tuple[float, float]) -> Found:
    """SLSQP's start, by exchanging points on a grid. It is not counted in the peer's time."""
    doses = np.linspace(*ends, GRID)
    f = np.linalg.qr(plain.gradient(group, doses))[0]
    chosen = np.linspace(0, GRID - 1, f.shape[1]).astype(int)
    for k in list(range(1, len(chosen) - 1)) * 10:
        chosen[k] = np.abs(f @ np.linalg.inv(f[chosen])[:, k]).argmax()
    return Found(np.sort(doses[chosen]), np.full(len(chosen), 1 / len(chosen)))


def gap(study: Study, designs: list[Found], optimum: float) -> float:
    """One minus the true efficiency."""
    return 1 - optimum / plain.criterion(study, designs)
