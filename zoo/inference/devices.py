"""Where chains run."""

import os
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from zoo.errors import InputError, require_choice

DEVICES = ("cpu", "cuda", "tpu")

# jaxlib spreads a batch of LAPACK calls over its thread pool, and waits. If every thread of the
# pool is itself a chain that waits, none ever returns.
_BATCHED_LAPACK = re.compile(r'custom_call_target="lapack_.*num_batch_dims="[1-9]')


class Placement(NamedTuple):
    name: str
    devices: list[Any]
    is_cpu: bool
    is_sharded: bool = False

    @property
    def local(self) -> Any:
        return next(x for x in self.devices if x.process_index == jax.process_index())

    def deal(self, chains: int) -> list[tuple[Any, int]]:
        """Each group's device, and how many chains run in it together."""
        if self.is_cpu:
            return [(self.devices[0], 1)] * chains
        sizes = map(len, np.array_split(range(chains), len(self.devices)))
        return [(device, size) for device, size in zip(self.devices, sizes, strict=True) if size]


def place(device: str | None, shard: bool) -> Placement:
    if device is not None:
        require_choice("device", device, DEVICES)
    try:
        found = jax.devices(device) if shard else jax.local_devices(backend=device)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {device} device here. Check its driver, and install the extra: "
            f"pip install 'choicezoo[{device}]'."
        ) from None
    if shard and len(found) < 2:
        raise InputError("Sharding needs two or more devices or processes, and JAX finds one.")
    return Placement(found[0].platform, found, found[0].platform == "cpu", shard)


def cores(compiled: Any) -> int:
    """How many threads can run this compiled function at once."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (count or 1) - bool(_BATCHED_LAPACK.search(compiled.as_text() or "")))
