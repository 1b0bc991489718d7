"""Certified optimal designs for comparing regression curves, and their analysis."""

import importlib as _importlib
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # JAX takes seconds to import. Waiting for the first use lets the command answer --help at once.
    def __getattr__(name: str) -> object:
        if name in ("models", "plots", "stages"):
            return _importlib.import_module(f".{name}", __name__)
        if not name.startswith("_") or name == "__all__":
            api = _importlib.import_module("._api", __name__)
            if name == "__all__" or name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
