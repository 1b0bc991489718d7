"""Long lists of arms: a solve against cvxpy on a working set, and up to ten million arms."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

import curvedesign_jax as cd

from . import plain_arms
from .harness import Run, alone, race, seconds
from .plain_arms import Study

_CASES = Path(__file__).parent.parent / "tests" / "reference" / "arms.json"
_GAP = 1e-6
# The peer starts on so many random arms of each group, and adds as many in each round.
_ADDED_ARMS = 50
_MOST_ROUNDS = 30


def reference_case(name: str) -> dict[str, Any]:
    """A stored study with arms, and the range of its optimal value."""
    return next(case for case in json.loads(_CASES.read_text()) if case["name"] == name)


def sampling_study(times: int, visits: int) -> Study:
    """The two formulations of "five of forty times", with other numbers of times and visits."""
    doses = {"dose": [70], "time": np.geomspace(0.25, 120, times).tolist()}
    return reference_case("five of forty times")["study"] | {
        "doses": doses,
        "visits": {"time": visits},
    }


def _two_drugs(values: int) -> Study:
    axis = np.r_[0, np.geomspace(0.01, 100, values - 1)].tolist()
    return reference_case("two drugs, 250,000 pairs")["study"] | {"doses": {"a": axis, "b": axis}}


def _whitened(study: Study, group: Study, arms: plain_arms.Arms) -> tuple[np.ndarray, np.ndarray]:
    """A group's information on every arm, and its gradients, in units that suit a solver."""
    own = study | {"groups": [group]}
    blocks = plain_arms.informations(own, group, arms)
    whitener = np.linalg.inv(np.linalg.cholesky(blocks.mean(0)))
    return whitener @ blocks @ whitener.T, plain_arms.contrast_gradients(own)[0] @ whitener.T


def with_cvxpy(study: Study) -> float:
    """The optimal largest variance for two equal groups, by column generation on an SDP."""
    import cvxpy as cp

    arms = plain_arms.all_arms(study, {})
    groups = [_whitened(study, group, arms) for group in study["groups"]]
    chosen = [np.random.default_rng(0).choice(len(blocks), _ADDED_ARMS) for blocks, _ in groups]
    for _ in range(_MOST_ROUNDS):
        weights = [cp.Variable(own.size, nonneg=True) for own in chosen]
        constraints, variance = [], 0
        for (blocks, c), own, w in zip(groups, chosen, weights, strict=True):
            size = c.shape[1]
            inverse = cp.Variable((size, size), symmetric=True)
            matrix = cp.reshape(w @ blocks[own].reshape(own.size, -1), (size, size), order="C")
            schur = cp.bmat([[inverse, np.eye(size)], [np.eye(size), (matrix + matrix.T) / 2]])
            constraints += [cp.sum(w) == 1 / len(groups), schur >> 0]
            variance += cp.sum(cp.multiply(c @ inverse, c), axis=1)
        largest = cp.Variable()
        below = variance <= largest
        value = cp.Problem(cp.Minimize(largest), [below, *constraints]).solve("CLARABEL")
        rho = below.dual_value / below.dual_value.sum()
        lower = 0.0
        for k, ((blocks, c), w) in enumerate(zip(groups, weights, strict=True)):
            solved = np.linalg.solve(np.tensordot(w.value, blocks[chosen[k]], 1), c.T)
            sensitivities = np.tensordot(blocks, solved * rho @ solved.T, 2)
            lower += len(groups) * (rho @ (solved.T * c).sum(1)) ** 2 / sensitivities.max()
            best = np.argpartition(sensitivities, -_ADDED_ARMS)[-_ADDED_ARMS:]
            chosen[k] = np.union1d(chosen[k], best)
        if lower >= value * (1 - _GAP):
            break
    return value


def _against_cvxpy(suite: Run) -> dict[str, Any]:
    case = reference_case("four samples a patient" if suite.quick else "five of forty times")
    study = case["study"] | {"allocation": [0.5, 0.5]}
    problem = cd.Problem.from_dict(study)
    values = {}
    times = race(
        {
            "ours": lambda: values.update(ours=float(cd.solve(problem).value)),
            "cvxpy": lambda: values.update(cvxpy=with_cvxpy(study)),
        },
        rounds=3,
    )
    if abs(values["ours"] / values["cvxpy"] - 1) > 10 * _GAP:
        suite.faults.append(f"{case['name']}: the values differ, {values}")
    return {
        "study": case["name"],
        "first call, s": times["ours"][0],
        "s": times["ours"][1],
        "cvxpy, s": times["cvxpy"][1],
        "times as fast": times["cvxpy"][1] / times["ours"][1],
    }


def timed(times: int, visits: int) -> dict[str, Any]:
    """A solve with some visits out of some times, or with no visits on a grid of that side."""
    problem = cd.Problem.from_dict(sampling_study(times, visits) if visits else _two_drugs(times))
    statuses = []
    first, warm = (seconds(lambda: statuses.append(cd.solve(problem).status)) for _ in range(2))
    return {
        "study": f"{visits} of {times} times" if visits else f"{times} by {times} doses",
        "arms": math.comb(times, visits) if visits else times**2,
        "status": statuses[0],
        "first call, s": first,
        "s": warm,
    }


def run(suite: Run) -> None:
    """Each size runs in a process of its own, whose peak memory is reported."""
    suite.table("Arms against cvxpy", [_against_cvxpy(suite)])
    sizes = [(20, 6)] if suite.quick else [(32, 6), (46, 6), (1000, 0), (3162, 0)]
    rows = [alone(timed, *size) for size in suite.track(sizes)]
    suite.faults += [
        f"{row['study']}: {row['status']}" for row in rows if row["status"] != "optimal"
    ]
    suite.table("Long lists of arms", rows)
