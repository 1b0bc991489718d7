"""Most tests compile without optimisation, and so cannot see an abort that users would get."""

import os

import pytest

from curvedesign_jax._runtime import options

from .helpers import python, slow
from .users_cases import CASES

_TEST_SETTINGS = ("CURVEDESIGN_", "JAX_")


def run_case(name, **settings):
    plain = {key: x for key, x in os.environ.items() if not key.startswith(_TEST_SETTINGS)}
    code = f"from tests.users_cases import CASES; CASES[{name!r}](); print('done')"
    assert python(code, env=plain | {"CURVEDESIGN_CACHE": "off"} | settings) == "done\n"


@pytest.mark.parametrize("name", [x if x == "solve a short list" else slow(x) for x in CASES])
def test_with_the_options_of_users(name):
    run_case(name)


@pytest.mark.slow
def test_with_the_defaults_of_xla():
    run_case("solve a short list", CURVEDESIGN_COMPILE="xla")


def test_options_apply_only_where_they_were_tested_and_are_wanted(monkeypatch):
    assert options.supported(options.TUNED)
    with monkeypatch.context() as patch:
        patch.setenv("CURVEDESIGN_COMPILE", "xla")
        assert options.supported(options.TUNED) == {}
    monkeypatch.setattr(options, "RELEASES", ((0, 1),))
    assert options.supported(options.TUNED) == {}
