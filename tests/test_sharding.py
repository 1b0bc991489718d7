"""Arrays that are sharded over four host devices, `shard_map`, and export with a symbolic batch."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from .helpers import python, quick_jit, refused
from .test_float32 import FUNCTIONS, by_differences

pytestmark = pytest.mark.slow
ED50S = np.linspace(0.125, 0.5625, 8)
COMMUNICATION = re.compile(r" (all-gather|all-reduce|all-to-all|collective-permute)(-start)?\(")


def on_four_devices(call):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    python(f"from tests.test_sharding import *; {call}", env=os.environ | {"XLA_FLAGS": flags})


def with_slope(name):
    return jax.vmap(jax.value_and_grad(lambda ed50: FUNCTIONS[name](ed50).sum()))


def check_values(name, ed50s, values, slopes):
    for ed50, value, slope in zip(ed50s, np.asarray(values), np.asarray(slopes), strict=True):
        true_value, true_slope = by_differences(FUNCTIONS[name], ed50)
        assert value == pytest.approx(true_value.sum(), rel=1e-5)
        assert slope == pytest.approx(true_slope.sum(), rel=1e-4, abs=1e-4)


def check_sharded(name, route, x64):
    jax.config.update("jax_enable_x64", x64)
    spec = jax.P("devices")
    kind = jax.sharding.AxisType.Auto if route == "auto" else jax.sharding.AxisType.Explicit
    with jax.set_mesh(jax.make_mesh((4,), ("devices",), (kind,))):
        ed50s = jax.device_put(jnp.asarray(ED50S), spec)
        function = with_slope(name)
        if route == "shard_map":
            function = jax.shard_map(function, in_specs=spec, out_specs=spec)
        compiled = quick_jit(function).lower(ed50s).compile()
        values, slopes = compiled(ed50s)
    assert not COMMUNICATION.search(compiled.as_text())
    assert [shard.data.size for shard in values.addressable_shards] == [2] * 4
    assert values.dtype == ed50s.dtype
    check_values(name, ED50S, values, slopes)


@pytest.mark.parametrize(
    ("name", "route", "x64"),
    [
        ("solve", "explicit", False),
        ("solve", "shard_map", True),
        ("fit", "explicit", True),
        ("variance", "shard_map", False),
        ("criterion", "auto", False),
    ],
)
def test_each_device_solves_its_own_part(name, route, x64):
    on_four_devices(f"check_sharded({name!r}, {route!r}, {x64})")


def check_sums_and_closures():
    spec = jax.P("devices")
    criterion = FUNCTIONS["criterion"]
    with jax.set_mesh(jax.make_mesh((4,), ("devices",))):
        ed50s = jax.device_put(jnp.asarray(ED50S), spec)
        total = jax.grad(lambda shift, x: jax.vmap(criterion)(x + shift).sum())
        slope = quick_jit(total)(0.0, ed50s)
        closure = jax.shard_map(jax.vmap(FUNCTIONS["a closure"]), in_specs=spec, out_specs=spec)
        with refused("cannot close over"):
            jax.jit(closure).lower(ed50s)
    assert slope == pytest.approx(sum(by_differences(criterion, x)[1] for x in ED50S), rel=1e-4)


def test_a_number_that_all_devices_share_gets_the_sum_of_their_gradients():
    on_four_devices("check_sums_and_closures()")


@pytest.mark.parametrize(("name", "x64"), [("solve", False), ("criterion", True), ("fit", True)])
def test_export_with_a_symbolic_batch_size(name, x64):
    with jax.enable_x64(x64):
        ed50s = jnp.asarray(ED50S[:3])
        shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), ed50s.dtype)
        values, slopes = jax.export.export(jax.jit(with_slope(name)))(shape).call(ed50s)
    check_values(name, ED50S[:3], values, slopes)
