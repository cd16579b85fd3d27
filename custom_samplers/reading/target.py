"""The parts of a hierarchical model's density, each evaluated by running the model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from custom_samplers import linalg
from custom_samplers.reading import sites
from custom_samplers.reading.sites import Program, Site, Trace, Values
from custom_samplers.reading.structure import Structure


class Components(NamedTuple):
    """Normal distributions: one for everyone, one a class, or one a person."""

    loc: Float[Array, "#row term"]
    root: Float[Array, "#row term term"]  # lower triangular; root' root is the precision

    def take(self, rows: Array) -> "Components":
        return Components(self.loc[rows], self.root[rows])

    def log_density(self, values: Array) -> Array:
        """Up to a constant, with rows and values matched one to one."""
        distance = linalg.times(self.root, values - self.loc)
        return linalg.log_determinant(self.root) - jnp.sum(distance**2, axis=-1) / 2


def components(site: Site) -> Components:
    normal = sites.normals(site)
    size = normal.event_shape[0]
    loc = jnp.broadcast_to(normal.loc, (*normal.loc.shape[:-1], size)).reshape(-1, size)
    found = Components(loc, linalg.whitener(normal.covariance_matrix.reshape(-1, size, size)))
    if count := getattr(sites.core(site["fn"]), "mixture_size", None):
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *part.shape[1:])), found)
    return found


def members(site: Site) -> Float[Array, "person term"]:
    """The values of a population's site."""
    return jnp.asarray(site["value"], float).reshape(-1, site["value"].shape[-1])


class Target:
    """A model with its data and structure.

    `z` holds every latent site. A person's `position` is all their own sites in one vector.
    """

    def __init__(self, program: Program, structure: Structure, z: Values) -> None:
        self.program, self.structure = program, structure
        trace = self.trace(z)
        self._axes: dict[str, int] = {}
        self._spans: dict[str, slice] = {}
        self.people = self.size = 0
        for name in structure.personal:
            site = trace[name]
            axis = self._axes[name] = (
                site["value"].ndim - site["fn"].event_dim + sites.person_axis(site)
            )
            self.people = z[name].shape[axis]
            width = z[name].size // self.people
            self._spans[name] = slice(self.size, self.size + width)
            self.size += width

    def trace(self, z: Values, key: Array | None = None) -> Trace:
        return self.program.at(z, self.structure.direct, key)

    def position(self, z: Values) -> Float[Array, "size person"]:
        blocks = [jnp.moveaxis(z[name], axis, -1) for name, axis in self._axes.items()]
        if not blocks:
            return jnp.zeros((0, 0))
        return jnp.concatenate([block.reshape(-1, self.people) for block in blocks])

    def with_position(self, z: Values, position: Float[Array, "size person"]) -> Values:
        z = dict(z)
        for name, axis in self._axes.items():
            shape = jnp.moveaxis(z[name], axis, -1).shape
            z[name] = jnp.moveaxis(position[self._spans[name]].reshape(shape), -1, axis)
        return z

    def own_density(self, z: Values) -> Callable[[Array], Array]:
        """Each person's log-likelihood, with any prior of theirs that is not a population."""

        def density(position: Array) -> Array:
            trace = self.trace(self.with_position(z, position))
            terms = [sites.by_person(trace[name], self.people) for name in self.structure.own]
            return sum(terms, jnp.zeros(self.people))

        return density

    def person_prior(self, z: Values, labels: Values) -> tuple[Array, Array]:
        """The mean and precision of each person's position under the populations."""
        trace = self.trace(z)
        loc, precision = jnp.zeros((self.size, 1)), jnp.zeros((self.size, self.size, 1))
        for population in self.structure.populations:
            if span := self._spans.get(population.site):
                normal = components(trace[population.site])
                padding = (span.start, self.size - span.stop)
                rows = labels.get(population.site, slice(None))
                loc += jnp.pad(normal.loc[rows].T, [padding, (0, 0)])
                precision += jnp.pad(linalg.gram(normal.root)[rows].T, [padding, padding, (0, 0)])
        return loc, precision

    def outside_populations(self) -> Float[Array, " size"]:
        """One for each coordinate of a position that no population covers, otherwise zero."""
        mask = jnp.ones(self.size)
        for population in self.structure.populations:
            mask = mask.at[self._spans.get(population.site, slice(0))].set(0)
        return mask

    def shared_density(self, z: Values, labels: Values) -> Array:
        """All that the shared step changes, given the labels, but for people's own density."""
        trace = self.trace(z)
        populations = {population.site for population in self.structure.populations}
        total = jnp.zeros(())
        for name in self.structure.shared_terms:
            if name in populations:
                normal = components(trace[name])
                normal = normal.take(labels[name]) if name in labels else normal
                total += normal.log_density(members(trace[name])).sum()
            else:
                total += sites.log_density(trace[name]).sum()
        return total
