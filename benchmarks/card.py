"""What a compiled program would do on an A100 that is only described. Nothing runs on it.

XLA compiles for the card, and its text gives each loop's kernels. How often each loop and branch
runs comes from the same program on the CPU.
"""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from curvedesign_jax._runtime.programs import CALLS, bind, body_of, interpret

SECONDS_A_KERNEL = 5e-6
SECONDS_A_TEST = 10e-6
BYTES_A_SECOND = 2e12
# PCIe 4.0 with 16 lanes, in practice.
LINK_BYTES_A_SECOND = 25e9
OPERATIONS_A_SECOND = 9.7e12
MEMORY = 85_100_068_864
# The figures are OpenXLA's for the A100-SXM4-80GB.
_FIGURES = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 166_912,
    "shared_memory_per_core": 167_936,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 41_943_040,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "cuda_compute_capability": "{ major: 8 }",
}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*?)\)(?:, (.*))?$")
_NO_KERNEL = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}
_ARITHMETIC = {
    *("add", "subtract", "multiply", "divide", "maximum", "minimum", "sqrt", "rsqrt"),
    *("exponential", "log", "power"),
}


@dataclasses.dataclass
class Cost:
    """What the model counts.

    Attributes:
        tests: How often the host waits for the card: to go on with a loop, or to copy an array.
        busy: The seconds that kernels need for their bytes, or their arithmetic if that takes more.
    """

    kernels: float = 0
    tests: float = 0
    bytes: float = 0
    busy: float = 0

    def add(self, other: "Cost", times: float = 1) -> None:
        """Count `other` too."""
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + times * value)

    @property
    def seconds(self) -> float:
        """The modelled time."""
        return SECONDS_A_KERNEL * self.kernels + SECONDS_A_TEST * self.tests + self.busy


@functools.cache
def described_card() -> Any:
    """The card as a device to compile for. It raises an error without the CUDA compiler."""
    jax.devices()
    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    text = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "A100"'
    return topologies.get_topology_desc(
        platform="cuda", target_config=text, topology="1x1x1"
    ).devices[0]


def _labelled(closed: Any, values: list[Any], count: Callable[[str], None]) -> list[Any]:
    """A jaxpr whose loops and branches have names, and call `count` each time that they run."""

    def counted(body: Any, label: str, *arguments: Any) -> list[Any]:
        count(label)
        return _labelled(body, list(arguments), count)

    def rule(equation: Any, values: list[Any]) -> list[Any]:
        name, settings = equation.primitive.name, equation.params
        label = f"part{id(equation)}"
        if name in CALLS:
            return _labelled(body_of(equation), values, count)
        if name == "cond":
            pairs = enumerate(settings["branches"])
            branches = [functools.partial(counted, each, f"{label}.{k}") for k, each in pairs]
            with jax.named_scope(label):
                return jax.lax.switch(values[0], branches, *values[1:])
        if name == "while":
            tests = settings["cond_nconsts"]
            fixed = tests + settings["body_nconsts"]
            with jax.named_scope(label):
                return jax.lax.while_loop(
                    lambda x: _labelled(settings["cond_jaxpr"], values[:tests] + x, count)[0],
                    lambda x: counted(settings["body_jaxpr"], label, *values[tests:fixed], *x),
                    values[fixed:],
                )
        return bind(equation, values)

    return interpret(closed, values, rule)


class _Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: str
    rest: str


def _entries(shape: str) -> list[tuple[str, int]]:
    found = re.findall(r"(\w+)\[([\d,]*)\]", shape)
    return [(kind, math.prod(map(int, re.findall(r"\d+", sizes)))) for kind, sizes in found]


def _bytes(shape: str) -> int:
    return sum(int(re.sub(r"\D", "", kind) or 8) // 8 * size for kind, size in _entries(shape))


def _computations(text: str) -> dict[str, list[_Instruction]]:
    found: dict[str, list[_Instruction]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            own = found.setdefault("entry" if head[1] else head[2], [])
        elif found and (parts := _INSTRUCTION.match(line)):
            own.append(_Instruction(*parts.groups("")))
    return found


class Program:
    """A function compiled for the card, and for the CPU with a count of its loops' trips."""

    def __init__(self, function: Callable[..., Any], arguments: tuple) -> None:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._results = jax.tree.structure(results)
        self._runs: collections.Counter[str] = collections.Counter()
        self.calls = 0

        def count(label: str) -> None:
            jax.debug.callback(lambda: self._runs.update([label]))

        self._on_cpu = jax.jit(lambda *values: _labelled(closed, list(values), count))
        place = jax.sharding.SingleDeviceSharding(described_card())
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in closed.in_avals]
        for_card = jax.jit(lambda *values: _labelled(closed, list(values), lambda _: None))
        compiled = for_card.lower(*shapes).compile()
        usage = compiled.memory_analysis()
        self.memory = (
            usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
        )
        self._text = _computations(compiled.as_text())

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        found = jax.block_until_ready(self._on_cpu(*jax.tree.leaves(arguments)))
        jax.effects_barrier()
        return jax.tree.unflatten(self._results, found)

    def _operations(self, instruction: _Instruction) -> int:
        if called := re.search(r"calls=%([\w.\-]+)", instruction.rest):
            return sum(map(self._operations, self._text[called[1]]))
        sizes = [size for kind, size in _entries(instruction.shape) if kind == "f64"]
        return sum(sizes) * (instruction.operation in _ARITHMETIC)

    def _inner(self, instruction: _Instruction, runs: float) -> list[tuple[str, float, float]]:
        """The computations that a loop or a branch runs, how often, and with how many tests."""
        rest = instruction.rest
        names = [each for each in re.findall(r"%([\w.\-]+)", rest) if each in self._text]
        if instruction.operation == "call":
            return [(names[0], runs, 0)]
        if instruction.operation == "conditional":
            label = re.findall(r"part\d+", rest)[-1]
            taken = [self._runs[f"{label}.{k}"] for k in range(len(names))]
            return [(name, times, times) for name, times in zip(names, taken, strict=True)]
        test, body = (re.search(rf"{key}=%([\w.\-]+)", rest)[1] for key in ("condition", "body"))
        if fixed := re.search(r'known_trip_count":\{"n":"(\d+)', rest):
            return [(body, runs * int(fixed[1]), 0)]
        trips = self._runs[re.findall(r"(part\d+)/while", rest)[-1]]
        return [(body, trips, 0), (test, trips + runs, trips + runs)]

    def cost(self, name: str = "entry", runs: float | None = None) -> Cost:
        """The cost of all calls so far."""
        runs = self.calls if runs is None else runs
        total = Cost()
        sizes = {each.name: _bytes(each.shape) for each in self._text[name]}
        for each in self._text[name]:
            if each.operation in ("while", "conditional", "call"):
                for inner, times, tests in self._inner(each, runs):
                    total.add(self.cost(inner, times))
                    total.tests += tests
            elif each.operation not in _NO_KERNEL:
                operands = re.findall(r"%([\w.\-]+)", each.operands)
                moved = sizes[each.name] + sum(sizes.get(operand, 0) for operand in operands)
                busy = max(moved / BYTES_A_SECOND, self._operations(each) / OPERATIONS_A_SECOND)
                total.add(Cost(1, 0, moved, busy), runs)
        return total
