"""Running chains: one compiled block of steps, called again and again, a thread a core."""

import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel

from custom_samplers.compiling import Arrays, compiler_options, split_arrays
from custom_samplers.reading.sites import Values
from zoo.inference.recording import Recorder

_BLOCK_DRAWS = 10
_WARMUP_BLOCK = 50
_MOST_STATES = 1000
_MOST_STATE_BYTES = 100e6

# jaxlib spreads a batch of LAPACK calls over its thread pool, and waits. If every thread of the
# pool is itself a chain that waits, none ever returns.
_BATCHED_LAPACK = re.compile(r'custom_call_target="lapack_.*num_batch_dims="[1-9]')


class Block(NamedTuple):
    parameters: Array  # one row a draw
    people_sum: Array
    people_squares: Array
    last_class_shared: Array  # in how many draws
    divergences: Array


class Chain:
    """One chain's state, and what has been kept of its draws."""

    def __init__(self, state: Any) -> None:
        self.state = state
        self.parameters: list[np.ndarray] = []
        self.totals: Any = (0.0, 0.0, 0, 0)  # a block's other fields, summed
        self.states: dict[int, Values] = {}  # every latent site, at some draws
        self.draws = self._blocks = 0
        self._stride = 1

    def keep(self, block: Block, values: Values, draws: int, chains: int) -> None:
        self.parameters.append(np.asarray(block.parameters)[:draws])
        self.totals = [
            total + np.asarray(x) for total, x in zip(self.totals, block[1:], strict=True)
        ]
        self.draws += draws
        if self._blocks % self._stride == 0:
            self.states[self.draws - 1] = jax.tree.map(np.asarray, values)
            size = sum(value.nbytes for value in values.values())
            if len(self.states) > max(2, min(_MOST_STATES, _MOST_STATE_BYTES / size) / chains):
                self.states = dict(list(self.states.items())[::2])
                self._stride *= 2
        self._blocks += 1


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """Compiles a kernel for a design, then advances all its chains together."""

    def __init__(
        self,
        kernel: MCMCKernel,
        design: Any,
        recorder: Recorder,
        seed: int,
        chains: int,
        warmup: int,
    ) -> None:
        arrays, restore = split_arrays(design)
        self._arrays = jax.device_put(arrays)

        def start(index: Array, arrays: Arrays) -> Any:
            key = jax.random.fold_in(jax.random.key(seed), index)
            return kernel.init(key, warmup, None, (restore(arrays),), {})

        def run(state: Any, arrays: Arrays, draws: Array, thin: Array) -> tuple[Any, Block, Values]:
            return _run_block(kernel, recorder, restore(arrays), state, draws, thin)

        # One thread compiles the start while this one traces and compiles the block.
        lowered = jax.jit(start, compiler_options=compiler_options(once=True)).lower(
            0, self._arrays
        )
        with ThreadPoolExecutor(1) as pool:
            starter = pool.submit(lowered.compile)
            options = compiler_options(once=False)
            block = jax.jit(run, compiler_options=options).lower(
                lowered.out_info, self._arrays, 0, 0
            )
            self._block = block.compile()
        self._threads = max(
            1, min(chains, _cores() - bool(_BATCHED_LAPACK.search(self._block.as_text() or "")))
        )
        self.chains = [Chain(starter.result()(index, self._arrays)) for index in range(chains)]

    def _advance(self, work: Callable[[Chain, int], None], total: int, block: int) -> None:
        """Call `work` with each chain and each block's length. No result depends on the threads."""
        stop = threading.Event()

        def advance(chain: Chain) -> None:
            with jax.enable_x64(x64):
                for done in range(0, total, block):
                    if stop.is_set():
                        return
                    work(chain, min(block, total - done))

        x64 = jax.enable_x64.value  # this setting belongs to a thread
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                list(pool.map(advance, self.chains))
            finally:
                stop.set()

    def warm_up(self, sweeps: int, advanced: Callable[[int], None]) -> None:
        def work(chain: Chain, sweeps: int) -> None:
            chain.state = jax.block_until_ready(self._block(chain.state, self._arrays, 1, sweeps))[
                0
            ]
            advanced(sweeps)

        self._advance(work, sweeps, _WARMUP_BLOCK)

    def sample(self, draws: int, thin: int, advanced: Callable[[int], None]) -> None:
        def work(chain: Chain, draws: int) -> None:
            chain.state, block, values = self._block(chain.state, self._arrays, draws, thin)
            chain.keep(block, values, draws, len(self.chains))
            advanced(draws * thin)

        self._advance(work, draws, _BLOCK_DRAWS)

    def parameters(self) -> np.ndarray:
        """(chain, draw, row of the summary)."""
        return np.stack([np.concatenate(chain.parameters) for chain in self.chains])


def _run_block(
    kernel: MCMCKernel, recorder: Recorder, design: Any, state: Any, draws: Array, thin: Array
) -> tuple[Any, Block, Values]:
    """Up to `_BLOCK_DRAWS` draws. The lengths are traced, so one compilation serves them all."""
    constrain = kernel.postprocess_fn((design,), {})

    def latent(state: Any) -> Values:
        values = constrain(state.z)
        return {name: values[name] for name in recorder.latent}

    def sweep(_: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = kernel.sample(carry[0], (design,), {})
        return state, carry[1] + getattr(state, "diverging", 0)

    def draw(index: Array, carry: tuple[Any, Block]) -> tuple[Any, Block]:
        state, block = carry
        state, divergences = lax.fori_loop(0, thin, sweep, (state, block.divergences))
        record = recorder.record(state.rng_key, design, latent(state))
        return state, Block(
            block.parameters.at[index].set(record.parameters),
            block.people_sum + record.people,
            block.people_squares + record.people**2,
            block.last_class_shared + record.last_class_shared,
            divergences,
        )

    people, none = jnp.zeros((recorder.people, len(recorder.terms))), jnp.zeros((), int)
    empty = Block(jnp.zeros((_BLOCK_DRAWS, len(recorder.rows))), people, people, none, none)
    state, block = lax.fori_loop(0, draws, draw, (state, empty))
    utilities = {"latent_utility": state.chain.latents.T} if recorder.keep_latents else {}
    return state, block, latent(state) | utilities
