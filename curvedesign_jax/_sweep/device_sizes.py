"""All that a sweep does differently on a CPU and on an accelerator."""

from typing import NamedTuple

from .._runtime.devices import as_gpu
from .._runtime.threads import cores

# An accelerator's sizes are few, since each is compiled anew. Up to `NARROW` rows of plain
# arithmetic take about as long there as one would.
SMALL = 256
NARROW = 4096
WIDE = 2**17


class DeviceSizes(NamedTuple):
    """The sizes that suit one kind of device.

    Attributes:
        lanes: The numbers of rows that may run side by side.
        is_cache_bound: Whether a processor's cache limits those, and a row alone costs the least.
            Otherwise the device's memory does, and a part-empty batch costs as much as a full one.
        cold_seeds: How many seeds are solved from the cheap start.
        tries: How many of its nearest seeds a row tries.
        solves_hard_seeds: Whether a seed gets more than one round. A batch waits for its slowest.
        retries_with_all_peaks: Whether a row's later tries have a kernel of their own, which
            refines every peak.
        seed_threads: How many threads share the seeds, for which all chunks wait.
        least_threads: With `most_threads`, the limits of the threads that feed one device. While
            one thread's batch is on a card, the others prepare theirs or gather their results.
    """

    lanes: tuple[int, ...]
    is_cache_bound: bool
    cold_seeds: int
    tries: int
    solves_hard_seeds: bool
    retries_with_all_peaks: bool
    seed_threads: int
    least_threads: int
    most_threads: int


def device_sizes() -> DeviceSizes:
    """The sizes for the device that this thread computes on."""
    if as_gpu():
        return DeviceSizes(
            lanes=(16, SMALL, NARROW, WIDE),
            is_cache_bound=False,
            cold_seeds=240,
            tries=32,
            solves_hard_seeds=False,
            retries_with_all_peaks=True,
            seed_threads=1,
            least_threads=2,
            most_threads=8,
        )
    return DeviceSizes(
        # These fill vectors of 8 numbers. A power of two would have arrays clash in the cache.
        lanes=(24, 56),
        is_cache_bound=True,
        cold_seeds=24,
        tries=4,
        solves_hard_seeds=True,
        retries_with_all_peaks=False,
        seed_threads=cores(),
        least_threads=1,
        most_threads=cores(),
    )
