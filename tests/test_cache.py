"""The cache of compiled code on disk."""

import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._runtime import cache, compiled
from curvedesign_jax._runtime.programs import trace

from .helpers import python, refused


@pytest.fixture
def power(tmp_path):
    """x**n as a new process would compute it, and the exponents that had to be traced."""
    traced = []

    def raised(n, x):
        traced.append(n)
        return x**n

    def call(n):
        with compiled.using():
            assert cd.enable_cache(tmp_path) == tmp_path
            return compiled.Compiled(raised, static=1)(n, np.float32(2))

    return call, traced


def test_a_later_process_neither_traces_nor_keeps_a_truncated_entry(power, tmp_path):
    (call, traced), settings = power, dict(jax.config.values)
    assert (call(3), call(3), traced) == (8, 8, [3])
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:200])
    assert (call(3), call(3), traced) == (8, 8, [3, 3])
    assert jax.config.values == settings


def test_a_later_process_learns_a_programs_memory_without_tracing_it(tmp_path):
    traced = []

    def outer(x):
        traced.append(x.shape)
        return jnp.outer(x, x)

    def memory_then_call():
        with compiled.using():
            cd.enable_cache(tmp_path)
            program, x = compiled.Compiled(outer, static=0), np.ones(100, np.float32)
            return program.working_memory(x), program(x).nbytes

    first = memory_then_call()
    assert first[0] >= first[1] == 40_000
    assert (memory_then_call(), len(traced)) == (first, 1)


def test_the_entry_used_longest_ago_goes_first(power, tmp_path, monkeypatch):
    call, traced = power
    call(2), call(3)
    for file in tmp_path.iterdir():
        os.utime(file, (1e9, 1e9))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * file.stat().st_size)
    assert [call(n) for n in (2, 4, 2, 3)] == [4, 16, 4, 8]
    assert traced == [2, 3, 4, 3]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_folder_that_others_can_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with refused("only you can write"):
        cd.enable_cache(tmp_path)


@pytest.mark.parametrize(
    ("failure", "is_dropped"), [("INTERNAL: not found", True), ("RESOURCE_EXHAUSTED: full", False)]
)
def test_an_entry_that_fails_is_replaced_unless_the_device_is_full(
    power, tmp_path, monkeypatch, failure, is_dropped
):
    class Pending:
        def block_until_ready(self):
            raise jax.errors.JaxRuntimeError(failure)

    call, traced = power
    call(3)
    with monkeypatch.context() as patch:
        loader = "jax.experimental.serialize_executable.deserialize_and_load"
        patch.setattr(loader, lambda *_: lambda _: Pending())
        if is_dropped:
            assert call(3) == 8
        else:
            with pytest.raises(jax.errors.JaxRuntimeError, match=failure):
                call(3)
    assert len(traced) == 1 + is_dropped
    assert len(list(tmp_path.iterdir())) == (not is_dropped)
    assert call(3) == 8


PROCESSES = """
import jax, numpy as np, curvedesign_jax as cd
from curvedesign_jax._runtime import cache, compiled
jax.config.update("jax_compilation_cache_dir", {folder!r} + "/jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
traced = []
def sines(label, x):
    traced.append(label)
    return jax.numpy.sin(x * jax.numpy.arange(5)).sum()
def call(label, x):
    jax.clear_caches()
    folder = cd.enable_cache({folder!r} + "/own")
    found = compiled.Compiled(sines, static=1)(label, x)
    assert abs(found - np.sin(np.arange(5)).sum()) < 1e-6
    return found.device, folder
one, devices = np.float32(1), jax.devices()
for device in devices * 2:
    with jax.default_device(device):
        assert call("a", one)[0] == device
    assert call("a", jax.device_put(one, device))[0] == device
assert len(devices) == 2 and len(traced) <= 4 + 2
# JAX's cache now serves this label. All that is stored must work.
folder = call("b", one)[1]
assert list(folder.iterdir())
for file in folder.iterdir():
    assert any(cache._load_and_call(file.read_bytes(), each, (one,)) for each in devices)
call("b", one)
"""


@pytest.mark.slow
def test_entries_work_beside_jaxs_own_cache_and_on_the_chosen_device(tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    python(PROCESSES.format(folder=str(tmp_path)), env=os.environ | flags)


def test_the_gpus_code_path_and_another_card_have_their_own_entries(power, monkeypatch):
    call, traced = power
    monkeypatch.delenv("CURVEDESIGN_AS_GPU", raising=False)
    call(2)
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", "1")
    call(2)
    monkeypatch.setattr(cache, "_description", lambda _: "another card")
    call(2)
    assert traced == [2, 2, 2]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("CURVEDESIGN_CACHE", "~/kept")
    assert cache.private_folder() == tmp_path / "kept"


@pytest.mark.parametrize("reason", ["others can write", "cannot be made", "cannot be written"])
def test_an_unused_folder_is_reported_once(tmp_path, monkeypatch, reason):
    monkeypatch.setattr(compiled, "policy", compiled.Policy())
    monkeypatch.setenv("CURVEDESIGN_CACHE", str(folder := tmp_path / "kept"))
    kernel = compiled.Compiled(pow, static=1)
    if reason == "others can write":
        folder.mkdir()
        folder.chmod(0o777)
    elif reason == "cannot be made":
        folder.touch()
    else:
        kernel(4, np.float32(2))
        shutil.rmtree(folder)
    with pytest.warns(UserWarning, match=reason) as said:
        assert [kernel(n, np.float32(2)) for n in (2, 3)] == [4, 9]
    assert len(said) == 1


@pytest.mark.parametrize("kind", ["forward", "reverse", "in a loop"])
def test_a_program_is_known_by_the_constants_of_its_derivative_rules(x64, kind):
    weights = np.array([1.0, 2.0])
    if kind == "reverse":
        ruled = jax.custom_vjp(lambda x: jnp.exp(x))
        ruled.defvjp(lambda x: (jnp.exp(x), x), lambda x, d: (d * jnp.sum(weights * x),))
    else:
        ruled = jax.custom_jvp(lambda x: jnp.exp(x))
        ruled.defjvp(lambda x, d: (jnp.exp(x[0]), d[0] * jnp.sum(weights * x[0])))

    def function(x):
        if kind == "in a loop":
            x = jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)
        return ruled(x)

    first, same = (trace(function, [()], function)[0] for _ in range(2))
    weights = np.array([1.0, 3.0])
    other = trace(function, [()], function)[0]
    assert first == same != other
    assert repr(first) == repr(same) != repr(other)


JITTED_FIRST = """
import jax, jax.numpy as jnp, numpy as np, curvedesign_jax as cd
rates = np.array([0.1, 2.3])
def mean(t, p):
    return p["a"] * jnp.exp(rates * -t).sum()
jax.jit(mean)(0.9, {"a": 1.0})
print(cd.Model(mean, {"a": 1.0}).gradient(0.9)[0])
"""


def test_a_model_that_was_jitted_in_float32_keeps_its_constants():
    truth = np.exp(-0.9 * np.array([0.1, 2.3])).sum()
    assert float(python(JITTED_FIRST)) == pytest.approx(truth, rel=1e-14)


ANALYSES = """
import curvedesign_jax as cd
cd.enable_cache({folder!r})
table = {{"dose": [0, 1, 3, 10, 30, 100], "y": [1, 24, 51, 76, 92, 96]}}
own = cd.Model(lambda t, p: p["a"] + p["b"] * t / (p["c"] + t), {{"a": 0, "b": 90, "c": 2}})
for model in ("emax", cd.models.formula("a + b * t / (c + t)", own.parameters), own):
    print(round(cd.fit(model, table["dose"], table["y"]).rss, 6))
"""


@pytest.mark.slow
def test_fits_from_the_cache_are_those_that_filled_it(tmp_path):
    first = python(ANALYSES.format(folder=str(tmp_path)))
    stored = set(tmp_path.iterdir())
    assert python(ANALYSES.format(folder=str(tmp_path))) == first
    assert len(set(first.split())) == 1
    assert stored == set(tmp_path.iterdir()) != set()


def test_the_cache_is_on_by_default_and_has_one_switch(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "policy", compiled.Policy())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CURVEDESIGN_CACHE", "off")
    assert compiled.Compiled(pow, static=1)(3, np.float32(2)) == 9
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("CURVEDESIGN_CACHE")
    assert compiled.Compiled(pow, static=1)(3, np.float32(2)) == 9
    assert len(list(tmp_path.glob("curvedesign_jax/*"))) == 1


def test_another_setting_of_jax_has_its_own_entry(power):
    call, traced = power
    call(2)
    with jax.numpy_rank_promotion("raise"):
        call(2)
    call(2)
    assert traced == [2, 2]


def test_the_effort_of_compiling_follows_the_job_and_not_the_calls_before_it(optimised_code):
    for is_light in [False, True] * 100:
        with compiled.light_work(is_light):
            assert compiled.is_light_work() == compiled.compiles_quickly() == is_light
    assert not compiled.is_light_work()
