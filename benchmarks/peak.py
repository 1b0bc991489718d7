"""How far the swarm and sweep kernels are from the machine's float64 peak.

XLA's own cost analysis counts the body of a loop once. So a kernel's program is run here with a
counter beside it, which follows its loops and branches.
"""

import functools
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

import curvedesign_jax as cd
from curvedesign_jax._runtime.options import QUICK, supported
from curvedesign_jax._sweep import batches, kernel
from curvedesign_jax._sweep.batch_sizes import BatchShape
from curvedesign_jax._sweep.job import make_job, task_of
from curvedesign_jax._sweep.seeds import waves_for

from .harness import Run, race
from .speed import SWARM, SWARM_EVALUATIONS
from .sweeps import RANGES, STUDY, random_table

# Each counts as one operation for each entry, however long it takes.
_ARITHMETIC = {
    *("add", "add_any", "sub", "mul", "div", "max", "min", "sqrt", "rsqrt", "square"),
    *("exp", "log", "log1p", "pow", "integer_pow", "logistic"),
}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "cumsum"}


def _operations(equation: Any) -> int:
    name, first = equation.primitive.name, equation.outvars[0].aval
    if first.dtype != np.float64:
        return 0
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return 2 * first.size * np.prod([equation.invars[0].aval.shape[k] for k in summed])
    if name in _REDUCTIONS:
        return equation.invars[0].aval.size
    return first.size * (name in _ARITHMETIC)


def _step(equation: Any, inputs: list) -> tuple[list, Any]:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        branches = [functools.partial(_counted, branch) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, inputs[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def body(carry: tuple) -> tuple:
            found, count = _counted(params["body_jaxpr"], inputs[first:second] + carry[0])
            return found, carry[1] + count

        def going(carry: tuple) -> Any:
            return _counted(params["cond_jaxpr"], inputs[:first] + carry[0])[0][0]

        return jax.lax.while_loop(going, body, (inputs[second:], 0.0))
    if name == "scan":
        first, carried = params["num_consts"], params["num_carry"]

        def each(carry: list, row: list) -> tuple:
            found, count = _counted(params["jaxpr"], inputs[:first] + carry + row)
            return found[:carried], (found[carried:], count)

        start, rows = inputs[first : first + carried], inputs[first + carried :]
        last, (stacked, counts) = jax.lax.scan(
            each, start, rows, params["length"], params["reverse"]
        )
        return last + stacked, counts.sum()
    if name in ("jit", "custom_jvp_call"):
        return _counted(params.get("jaxpr") or params["call_jaxpr"], inputs)
    found = equation.primitive.bind(*inputs, **params)
    return found if equation.primitive.multiple_results else [found], _operations(equation)


def _counted(program: ClosedJaxpr, arguments: list) -> tuple[list, Any]:
    """A program's results, and the operations that it took."""
    names = program.jaxpr.constvars + program.jaxpr.invars
    known, total = dict(zip(names, [*program.consts, *arguments], strict=True)), 0.0

    def read(names: list) -> list:
        return [name.val if isinstance(name, Literal) else known[name] for name in names]

    for equation in program.jaxpr.eqns:
        found, count = _step(equation, read(equation.invars))
        known.update(zip(equation.outvars, found, strict=True))
        total = total + count
    return read(program.jaxpr.outvars), jnp.asarray(total, float)


def operations(function: Callable[..., Any], *arguments: Any) -> float:
    """The float64 operations of one call."""
    program = jax.make_jaxpr(function)(*arguments)
    count = jax.jit(lambda *each: _counted(program, each)[1], compiler_options=supported(QUICK))
    return float(count(*jax.tree.leaves(arguments)))


def _of_launch(work: Any, recipe: kernel.Recipe, shape: BatchShape, *arguments: Any) -> float:
    return operations(functools.partial(kernel.batch, work, recipe, shape.lanes), *arguments)


def run(suite: Run) -> None:
    """Both kernels, each of which runs on one core; nothing in a quick run or off the CPU."""
    if suite.quick or jax.default_backend() != "cpu":
        return
    problem, matrix = cd.Problem.from_dict(STUDY), np.ones((2000, 2000))
    job, table = make_job(problem, random_table(RANGES, 100_000), None, None, 1e-6)
    rows = table[:960]
    with jax.enable_x64(True):
        waves = waves_for(batches.Batches(job, task_of(job), False), job.sample)
        numbers = waves.atlas.nearest(rows)[1]

        def wave() -> Any:
            return [found.value for _, found in waves.warm(rows, numbers, waves.first)]

        with mock.patch.object(batches, "launch", wraps=batches.launch) as launch:
            wave()
        counts = {
            "matrix product": 2 * len(matrix) ** 3 / (os.cpu_count() or 1),
            "swarm": operations(lambda problem: SWARM(problem).history, problem),
            "sweep": sum(_of_launch(*call.args) for call in launch.call_args_list),
        }
        works = {"matrix product": lambda: matrix @ matrix, "swarm": lambda: SWARM(problem)}
        times = race(works | {"sweep": wave})
    rates = {name: count / times[name][1] for name, count in counts.items()}
    units = {"matrix product": 1, "swarm": SWARM_EVALUATIONS, "sweep": len(rows)}
    suite.table(
        "Against the float64 peak of one core",
        [
            {
                "kernel": name,
                "operations a unit": round(counts[name] / units[name]),
                "GFLOP/s": rate / 1e9,
                "share of the peak, %": 100 * rate / rates["matrix product"],
            }
            for name, rate in rates.items()
        ],
    )
