import gc
import os
import tempfile

# The tests are mostly compilation, and measure no speed. They run the kernels that users get,
# with LLVM's optimisation off. Those with the fixture `optimised_code` have it on.
os.environ["CURVEDESIGN_COMPILE"] = "quick"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["MPLBACKEND"] = "Agg"
# One cache for the run, which the workers and the commands that they start inherit.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["CURVEDESIGN_CACHE"] = _CACHE.name
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

import jax
import pytest

import curvedesign_jax as cd
from curvedesign_jax._runtime import compiled

from .helpers import EXAMPLE

# Tracing makes many objects, which the default collector would walk again and again.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_disable_most_optimizations", True)


def pytest_unconfigure():
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _CACHE.cleanup()


@pytest.fixture
def optimised_code(monkeypatch):
    monkeypatch.delenv("CURVEDESIGN_COMPILE")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def compiling_anew(monkeypatch):
    """For a test that changes what a kernel traces, which no cache could know."""
    monkeypatch.setattr(compiled, "_programs", {})
    monkeypatch.setattr(compiled.policy, "store", None)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def problem():
    return cd.Problem.from_dict(EXAMPLE)


@pytest.fixture(scope="session")
def solution(problem):
    return cd.solve(problem)
