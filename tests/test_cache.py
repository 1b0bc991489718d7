"""The cache of compiled code on disk."""

import itertools
import os

import jax
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._runtime import cache, compiled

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


def test_only_the_first_light_jobs_compile_quickly(unhurried, monkeypatch):
    monkeypatch.setattr(compiled, "_light_jobs", itertools.count(compiled.QUICK_JOBS))
    seen = []
    for is_light in (False, True, True):
        with compiled.light_work(is_light):
            seen.append((compiled.is_light_work(), compiled.hurried()))
    assert seen == [(False, False), (True, True), (True, False)]
    assert not compiled.is_light_work()
