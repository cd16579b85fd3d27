"""What is kept of each draw, and under which names."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from custom_samplers.noise import with_noise
from custom_samplers.reading import sites, structure
from custom_samplers.reading.sites import Program, Site, Trace, Values
from custom_samplers.updates.classes import class_sizes, draw_labels
from zoo.errors import InputError

_LEADING_ROWS = ("share", "coef", "mean", "sd", "corr", "variance")
# Far from the counters with which a kernel splits the same key.
_KEY_OFFSET = 2**30


class Record(NamedTuple):
    parameters: Array  # one entry a row of the summary
    people: Array  # (person, term)
    people_variance: Array  # given this draw, of values that were integrated out
    # Whether any mixture's last class has two members, whom the whole process might separate.
    last_class_shared: Array


def _index_labels(shape: tuple[int, ...]) -> list[str | None]:
    return [",".join(map(str, index)) or None for index in np.ndindex(shape)]


def person_position(site: Site) -> int | None:
    """The axis of the site's value that runs over people, if one does."""
    shape = jnp.shape(site["value"])
    for frame in site.get("cond_indep_stack", ()):
        if frame.name == sites.PLATE and site["type"] == "sample":
            return len(shape) - site["fn"].event_dim + frame.dim
        if frame.name == sites.PLATE and frame.size in shape:
            return shape.index(frame.size)
    return None


def _by_person(site: Site) -> Array:
    value = jnp.moveaxis(site["value"], person_position(site) or 0, 0)
    return value.reshape(len(value), -1)


class Recorder:
    """Reads a model's annotations: which sites are summarised, and their labels."""

    def __init__(self, model: Callable[..., Any], design: Any, keep_latents: bool = False) -> None:
        self._model, self.keep_latents = model, keep_latents
        program = Program(model, (design,), {})
        trace = program.prototype()
        self.latent = [name for name, site in trace.items() if sites.is_latent(site)]
        self.mixtures = [
            name
            for name, site in trace.items()
            if structure.is_normal_mixture(site) and sites.person_axis(site) is not None
        ]

        def noted(key: str) -> dict[str, Any]:
            found = {name: site.get("infer", {}).get(key) for name, site in trace.items()}
            return {name: note for name, note in found.items() if note not in (None, False)}

        self.errors, self.penalised = noted("limit"), noted("penalised")
        self.segments = next(iter(noted("segments")), None)
        self._by_segment = noted("by_segment")
        self.reference: np.ndarray | None = None  # people's segments, to which labels are matched
        self._kept = [*self.latent, *noted("segments")]
        self.site_labels = {name: trace[name]["infer"].get("labels") for name in self._kept}
        self.person_axes = {name: person_position(trace[name]) for name in self._kept}
        unidentified = structure.mixture_parameters(program, self.mixtures)

        self._shared: list[str] = []
        self._personal: list[str] = []
        self.terms: list[str] = []
        self.people = 0
        rows: list[tuple[str, str | None]] = []
        for name, site in trace.items():
            notes = site.get("infer", {})
            row = notes.get("row", None if name in unidentified else name)
            if row is None or not (name in self.latent or site["type"] == "deterministic"):
                continue
            shape = jnp.shape(site["value"])
            if (axis := person_position(site)) is not None:
                self._personal.append(name)
                self.people = shape[axis]
                width = int(np.prod(shape)) // shape[axis]
                generic = [f"{name}[{k}]" for k in range(width)] if width > 1 else [name]
                self.terms += notes.get("labels") or generic
            else:
                self._shared.append(name)
                rows += [(row, label) for label in notes.get("labels") or _index_labels(shape)]
        rows += [("clusters", name if len(self.mixtures) > 1 else None) for name in self.mixtures]

        observed = [site["value"] for site in trace.values() if site.get("is_observed")]
        self.lengths = {self.people, *(len(value) for value in observed if np.ndim(value))} - {0}

        kinds = list(dict.fromkeys([*_LEADING_ROWS, *(row for row, _ in rows)]))
        self._order = np.argsort([kinds.index(row) for row, _ in rows], kind="stable")
        self.rows = [rows[position] for position in self._order]
        self.names = [row if label is None else f"{row}[{label}]" for row, label in self.rows]
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Two sites report {repeated[0]!r}. Rename a term or a site.")

    def trace(self, design: Any, values: Values) -> Trace:
        return Program(self._model, (design,), {}).at(values, direct=self.latent)

    def state(self, trace: Trace) -> Values:
        return {name: trace[name]["value"] for name in self._kept}

    def permuted(self, values: Values, order: Array) -> Values:
        """A site marked `by_segment` has the segments on its last axis."""
        return values | {name: values[name][..., order] for name in self._by_segment}

    def aligned(self, design: Any, values: Values) -> Values:
        """Relabelled so that as many people as can keep the reference's segment."""
        if self.reference is None or self.segments is None:
            return values
        from optax.assignment import hungarian_algorithm

        overlap = self.reference.T @ self.trace(design, values)[self.segments]["value"]
        rows, columns = hungarian_algorithm(-overlap)
        return self.permuted(values, columns[jnp.argsort(rows)])

    def people_moments(self, trace: Trace) -> tuple[Array, Array]:
        means = [_by_person(trace[name]) for name in self._personal]
        if not means:
            return jnp.zeros((0, 0)), jnp.zeros((0, 0))
        notes = [trace[name].get("infer", {}) for name in self._personal]
        variances = [
            n.get("variance", jnp.zeros_like(m)) for n, m in zip(notes, means, strict=True)
        ]
        return jnp.concatenate(means, axis=1), jnp.concatenate(variances, axis=1)

    def parameters(self, trace: Trace, extra: Sequence[Array] = ()) -> Array:
        parts = [jnp.ravel(trace[name]["value"]) for name in self._shared]
        return jnp.concatenate([jnp.zeros(0), *parts, *extra])[self._order]

    def record(self, key: Array, design: Any, values: Values) -> Record:
        trace = self.trace(design, values)
        # Labels are drawn here, from their conditional, so that every sampler has the same.
        sizes = [
            class_sizes(
                with_noise(
                    jax.random.fold_in(key, _KEY_OFFSET + index),
                    partial(draw_labels, site=trace[name]),
                ),
                sites.core(trace[name]["fn"]).mixture_size,
            )
            for index, name in enumerate(self.mixtures)
        ]
        return Record(
            self.parameters(trace, [jnp.sum(size > 0, keepdims=True) for size in sizes]),
            *self.people_moments(trace),
            jnp.any(jnp.array([size[-1] > 1 for size in sizes], bool)),
        )
