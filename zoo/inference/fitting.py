"""`fit`: from a model and data to a labelled result."""

import dataclasses
import platform
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import pandas as pd

from custom_samplers.hierarchical import PERSON_STEPS
from zoo.data import ChoiceData
from zoo.errors import ConvergenceWarning, InputError, require_at_least, require_choice
from zoo.inference import mcmc, samplers
from zoo.inference.recording import Recorder
from zoo.inference.result import Fit, label
from zoo.models import command_name
from zoo.specification import Model

_PACKAGES = ("choicezoo", "jax", "numpyro", "numpy", "pandas", "formulaic", "arviz")


def _model_options(model: Any) -> dict[str, Any]:
    if not isinstance(model, Model):
        return {}
    options = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return options | {
        "priors": {site: type(prior).__name__ for site, prior in model.priors.items()}
    }


def _prepare(model: Any, data: Any, prior: str | None) -> tuple[Any, Any]:
    if isinstance(model, Model):
        model = model if prior is None else dataclasses.replace(model, prior=prior)
        return model, model.design(data)
    if isinstance(model, type) or not callable(model):
        raise InputError(f"Expected a model, such as zoo.Logit(fixed='price'), not {model!r}.")
    if prior is not None:
        raise InputError("`prior` is for the zoo's models. A function states its own priors.")
    if isinstance(data, ChoiceData):
        raise InputError("A function takes arrays: pass data.design(...) in place of data.")
    return model, data


def fit(
    model: Callable[[Any], Any],
    data: Any,
    *,
    sampler: str = "auto",
    prior: str | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    until_ess: int | None = None,
    person_step: str | None = None,
    keep_latents: bool = False,
    progress: bool = True,
) -> Fit:
    """Fit one of the zoo's models to its data, or a NumPyro function to its one argument.

    Each chain discards `warmup` sweeps, then keeps `draws` draws, `thin` sweeps apart. Without
    `draws`, or with `until_ess`, chains run on until every parameter has R-hat under 1.01 and
    that bulk ESS (by default 400). A run that falls short warns, and lists why in `Fit.problems`.
    """
    require_at_least(1, chains=chains, thin=thin, until_ess=until_ess)
    require_at_least(0, warmup=warmup, seed=seed)
    require_at_least(8, draws=draws)
    require_choice(
        "sampler", sampler, ("auto", *getattr(model, "samplers", (*samplers.SAMPLERS, "ml")))
    )
    if person_step is not None:
        require_choice("person step", person_step, PERSON_STEPS)
    with jax.enable_x64(True):
        model, design = _prepare(model, data, prior)
        started = time.perf_counter()
        sampler = samplers.fastest(model, design) if sampler == "auto" else sampler
        chosen = samplers.SAMPLERS.get(sampler)
        for option, given in {"person_step": person_step, "keep_latents": keep_latents}.items():
            if given and not (chosen and option in chosen.options):
                raise InputError(f"The sampler {sampler!r} has no option {option}.")
        recorder = Recorder(model, design, keep_latents)
        options: dict[str, Any] = {}
        if chosen is None:
            from zoo.inference import ml  # optax is slow to import

            reading = time.perf_counter() - started
            outcome = ml.maximise(model, design, recorder, seed)
        else:
            options = {"person_step": person_step} if person_step else {}
            kernel = chosen.kernel(model, **options)
            samplers.check(kernel, design)
            warmup = chosen.warmup if warmup is None else warmup
            schedule = mcmc.Schedule(chains, warmup, draws, thin or chosen.thin, until_ess)
            reading = time.perf_counter() - started
            outcome = mcmc.sample(kernel, design, recorder, schedule, seed, progress)
            options |= dataclasses.asdict(schedule) | {"draws": outcome.draws.shape[1]}

    outcome.facts["seconds"]["compile"] += reading
    for problem in outcome.problems:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    run = {
        "model": command_name(model),
        "sampler": sampler,
        "seed": int(seed),
        "options": _model_options(model) | options,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        "device": jax.devices()[0].device_kind,
        "converged": not outcome.problems,
        "problems": outcome.problems,
    }
    ids = getattr(design, "ids", range(recorder.people))
    people = pd.Index(ids, name=getattr(design, "id_name", "person"), tupleize_cols=False)
    return label(outcome, recorder, people, run | outcome.facts)
