"""One problem at a time: against the peers, stage by stage, differentiated, and as a command."""

import functools
import statistics
import tempfile
from typing import Any

import equinox as eqx
import jax

import curvedesign_jax as cd

from . import peers, plain
from .harness import Run, race, seconds, study_of, whole_process, written_as

SIGMOID = ("sigmoid_emax", {"e0": 0.0, "emax": 1.0, "ed50": 0.4, "hill": 3.0})
_LOGISTIC = ("logistic", {"e0": 0.0, "emax": 1.0, "ed50": 0.5, "delta": 0.1})
_QUARTIC, _CUBIC = (("polynomial", {f"b{k}": 1.0 for k in range(size)}) for size in (5, 4))
PROBLEMS = {
    "emax/exponential": study_of("emax", "exponential"),
    "loglinear/emax, extrapolating": study_of("loglinear", "emax", region=[1.5, 2]),
    "sigmoid/logistic": study_of(SIGMOID, _LOGISTIC),
    "quartic/cubic": study_of(_QUARTIC, _CUBIC),
    "emax/exponential, p = 1": study_of("emax", "exponential", p=1),
    "sigmoid/emax, p = 2": study_of(SIGMOID, "emax", p=2),
}
_REACHED = 1e-6
_SWARM_GRID = 100
SWARM = functools.partial(cd.stages.swarm, steps=500, grid=_SWARM_GRID)
SWARM_EVALUATIONS = 64 * 500


def exact_peers(study: plain.Study) -> dict[str, Any]:
    """The peers that can reach a gap of 1e-6, ready to call."""
    starts = [
        peers.d_optimal(group, plain.ends_of(study, k)) for k, group in enumerate(study["groups"])
    ]
    return {
        "slsqp": functools.partial(peers.slsqp, study, starts),
        "cvxpy": peers.cvxpy(study),
    }


def _against_peers(suite: Run) -> None:
    rows, ratios = [], []
    for name, study in suite.track(list(PROBLEMS.items())[: 1 if suite.quick else None]):
        problem = cd.Problem.from_dict(study)
        others = exact_peers(study) | {
            "pyswarms": functools.partial(peers.pyswarms, study, _SWARM_GRID + 1)
        }
        # Without a key, the swarm would run only if the Newton method alone failed.
        ours = {
            "swarm": functools.partial(cd.solve, problem, "swarm", key=1),
            "newton": functools.partial(cd.solve, problem, "newton"),
        }
        times, optimum = (
            race(ours | others, 3 if suite.quick else 5),
            float(cd.solve(problem).value),
        )
        gaps = {key: float(1 - work().efficiency_bound) for key, work in ours.items()}
        gaps |= {key: peers.gap(study, work(), optimum) for key, work in others.items()}
        suite.faults += [f"{name}: {key} is not certified" for key in ours if gaps[key] > _REACHED]
        rows += [
            {
                "problem": name,
                "solver": key,
                "first call, s": first,
                "ms": 1e3 * warm,
                "gap": gaps[key],
            }
            for key, (first, warm) in times.items()
        ]
        reached = [key for key in others if gaps[key] <= _REACHED] or [
            min(others, key=gaps.__getitem__)
        ]
        peer = min(reached, key=lambda key: times[key][1])
        ratios.append(
            {"problem": name, "fastest peer": peer}
            | {f"{key}, times faster": times[peer][1] / times[key][1] for key in ours}
        )
    suite.table("Solvers", rows)
    suite.table("Against the fastest peer at a gap of 1e-6, or else the closest", ratios)


def _swarms(suite: Run) -> None:
    study = PROBLEMS["emax/exponential"]
    problem = cd.Problem.from_dict(study)
    times = race(
        {
            "curvedesign": lambda: SWARM(problem),
            "pyswarms": lambda: peers.pyswarms(study, _SWARM_GRID + 1),
        }
    )
    rows = [
        {
            "swarm": key,
            "evaluations a second": round(SWARM_EVALUATIONS / warm),
            "ratio": times["pyswarms"][1] / warm,
        }
        for key, (_, warm) in times.items()
    ]
    suite.table(f"The swarm alone: 64 particles, 500 steps, {_SWARM_GRID + 1} doses", rows)


def _stages(suite: Run) -> None:
    problem = cd.Problem.from_dict(PROBLEMS["emax/exponential"])
    optimum, rows, before = cd.solve(problem).value, [], [None] * 9
    stages = {
        "swarm": lambda key, _: cd.stages.swarm(problem, key=key, steps=20),
        "polish": lambda _, start: cd.stages.polish(problem, start, steps=20),
        "finish": lambda _, start: cd.stages.newton(problem, start),
    }
    for name, stage in stages.items():
        after = [stage(*each) for each in enumerate(before)]
        warm = statistics.median(
            seconds(functools.partial(stage, *each)) for each in enumerate(before)
        )
        gaps, before = [abs(float(1 - optimum / each.value)) for each in after], after
        rows.append(
            {
                "stage": name,
                "ms alone": 1e3 * warm,
                "median gap": statistics.median(gaps),
                "worst gap": max(gaps),
            }
        )
    suite.table("What each stage adds, over nine keys", rows)


def _gradient(suite: Run) -> None:
    with jax.enable_x64(True):
        problem = jax.device_put(cd.Problem.from_dict(PROBLEMS["emax/exponential"]))

        def value(problem: cd.Problem) -> Any:
            return cd.solve(problem, "newton").value

        compiled = {
            "value": eqx.filter_jit(value),
            "value and gradient": eqx.filter_jit(jax.value_and_grad(value)),
        }
        times = race({key: functools.partial(work, problem) for key, work in compiled.items()})
    suite.table(
        "Under jit",
        [
            {
                "work": key,
                "first call, s": first,
                "ms": 1e3 * warm,
                "ratio": warm / times["value"][1],
            }
            for key, (first, warm) in times.items()
        ],
    )


def _own_models(suite: Run) -> None:
    times = race(
        {
            form: functools.partial(cd.solve, written_as(form), "newton")
            for form in ("built-in", "formulas", "functions")
        }
    )
    suite.table(
        "One Newton solve, by how the models are written",
        [
            {"models": form, "first call, s": first, "ms": 1e3 * warm}
            | {"ratio": warm / times["built-in"][1]}
            for form, (first, warm) in times.items()
        ],
    )


def _new_process(suite: Run) -> None:
    design = ("-m", "curvedesign_jax", "design", "emax_exponential")
    script = (
        "import curvedesign_jax as cd; "
        f"cd.solve(cd.Problem.from_dict({PROBLEMS['emax/exponential']}))"
    )
    with tempfile.TemporaryDirectory() as cache:
        rows = [
            whole_process("a script that solves one problem", "-c", script, rounds=5),
            whole_process("the command", *design, rounds=3),
            whole_process("with a warm cache", *design, rounds=3, CURVEDESIGN_CACHE=cache),
        ]
    suite.table("A new process, against one that imports jax, optax and equinox", rows)


def run(suite: Run) -> None:
    """All of these; in a quick run, one problem against the peers, and the swarms."""
    parts = (_against_peers, _swarms, _stages, _gradient, _own_models, _new_process)
    for part in parts[: 2 if suite.quick else None]:
        part(suite)
