"""Which devices the work runs on, and how the threads of a process share them."""

import collections
import contextlib
import contextvars
import os
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    from jaxlib.xla_client import Device

# What a device is taken to have if it does not report its memory, as a CPU does not.
_UNKNOWN_MEMORY = 8 * 2**30

_reserved: contextvars.ContextVar["Device"] = contextvars.ContextVar("reserved_device")
_bookkeeping = threading.Lock()
_reservations: collections.Counter["Device"] = collections.Counter()
_device_locks: dict["Device", threading.Lock] = {}


def platform() -> str:
    """The platform that this thread computes on. `default_backend` ignores `default_device`."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def as_gpu() -> bool:
    """Whether to take the GPU's code path: on any accelerator, or with `CURVEDESIGN_AS_GPU=1`."""
    return platform() != "cpu" or os.environ.get("CURVEDESIGN_AS_GPU") == "1"


def usable_devices() -> list["Device"]:
    """All local devices, or those that this thread has chosen with `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def gpu_count() -> int:
    """How many usable devices take the GPU's code path."""
    return len(usable_devices()) if as_gpu() else 0


@contextlib.contextmanager
def reserve_device(devices: Sequence["Device"]) -> Iterator[None]:
    """Make the least busy of these devices the `reserved_device` of the work in this block."""
    with _bookkeeping:
        device = min(devices, key=_reservations.__getitem__)
        _reservations[device] += 1
    token = _reserved.set(device)
    try:
        yield
    finally:
        _reserved.reset(token)
        with _bookkeeping:
            _reservations[device] -= 1


def reserved_device() -> "Device":
    """The device of the enclosing `reserve_device` block, or else the first usable one."""
    return _reserved.get(None) or usable_devices()[0]


def exclusive_use(device: "Device") -> contextlib.AbstractContextManager[object]:
    """A lock to hold while a batch is on an accelerator, so that threads share its memory.

    The card would run their kernels in turn anyway. A CPU's threads each have a core, and no lock.
    """
    if not as_gpu():
        return contextlib.nullcontext()
    return _device_locks.setdefault(device, threading.Lock())


def batch_memory(device: "Device") -> int:
    """The bytes that one batch may take on a device: half of what JAX may use there."""
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) // 2
