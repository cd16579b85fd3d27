"""Fitting by Markov chain Monte Carlo."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from zoo.inference import diagnostics
from zoo.inference.chains import Runner
from zoo.inference.outcome import Outcome, Stopwatch
from zoo.inference.recording import Recorder

_FIRST_DRAWS = 1000
# How far a run may grow: when left to the default, and when given an ESS to reach.
_MOST_DRAWS = 20_000
_MOST_DRAWS_UNTIL_ESS = 200_000
_TRUNCATION_TOLERANCE = 0.01


@dataclass(frozen=True)
class Schedule:
    chains: int
    warmup: int
    draws: int | None
    thin: int
    until_ess: int | None

    @property
    def ess(self) -> int:
        return self.until_ess or diagnostics.ENOUGH_ESS

    @property
    def most_draws(self) -> int:
        if self.until_ess:
            return max(_MOST_DRAWS_UNTIL_ESS, self.draws or 0)
        return self.draws or _MOST_DRAWS


def _draw_until_converged(
    runner: Runner, names: list[str], schedule: Schedule, clock: Stopwatch, bar: Progress
) -> tuple[np.ndarray, pd.DataFrame]:
    task = bar.add_task("Sampling")
    done, wanted = 0, schedule.draws or _FIRST_DRAWS
    while True:
        bar.update(task, total=wanted * schedule.thin * schedule.chains)
        with clock.timing("sampling"):
            runner.sample(wanted - done, schedule.thin, partial(bar.advance, task))
        done, draws = wanted, runner.parameters()
        mixed = diagnostics.mixing(draws, names)
        growth = diagnostics.shortfall(mixed, schedule.ess)
        if not growth > 1 or done >= schedule.most_draws:
            return draws, mixed
        wanted = min(math.ceil(done * min(max(1.1 * growth, 1.25), 2)), schedule.most_draws)
        bar.update(task, description=f"Sampling (worst ESS {mixed['ess_bulk'].min():.0f})")


def sample(
    kernel: Any, design: Any, recorder: Recorder, schedule: Schedule, seed: int, progress: bool
) -> Outcome:
    clock = Stopwatch()
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not progress, refresh_per_second=4) as bar:
        task = bar.add_task("Compiling", total=None)
        with clock.timing("compile"):
            runner = Runner(kernel, design, recorder, seed, schedule.chains, schedule.warmup)
        bar.update(task, description="Warming up", total=schedule.warmup * schedule.chains)
        with clock.timing("warmup"):
            runner.warm_up(schedule.warmup, partial(bar.advance, task))
        draws, mixed = _draw_until_converged(runner, recorder.names, schedule, clock, bar)

    kept = draws.shape[0] * draws.shape[1]
    totals = zip(*(chain.totals for chain in runner.chains), strict=True)
    people_sum, people_squares, last_class_shared, divergences = (sum(parts) for parts in totals)
    problems = diagnostics.mixing_problems(mixed, schedule.ess)
    if divergences:
        problems.append(
            f"NUTS diverged {divergences} times after warm-up, so it may have missed part of the "
            "posterior. Try another sampler, or a longer warm-up."
        )
    if last_class_shared > _TRUNCATION_TOLERANCE * kept:
        problems.append(
            f"The truncation binds: the mixture's last class had several members in "
            f"{last_class_shared / kept:.0%} of draws. Raise --classes (classes in Python)."
        )
    mean = people_sum / kept
    states = [chain.states for chain in runner.chains]
    return Outcome(
        draws=draws,
        summary=diagnostics.summarise(draws, mixed),
        state_draws=list(states[0]),
        states={
            name: np.array([[values[name] for values in chain.values()] for chain in states])
            for name in next(iter(states[0].values()))
        },
        people=np.stack([mean, np.sqrt(np.maximum(people_squares / kept - mean**2, 0))]),
        problems=problems,
        facts={"seconds": clock.seconds},
    )
