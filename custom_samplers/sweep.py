"""One Gibbs sweep of a hierarchical model: people, then shared sites, then populations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from custom_samplers import linalg
from custom_samplers.noise import Noise, with_noise
from custom_samplers.reading.sites import Values
from custom_samplers.reading.structure import Population
from custom_samplers.reading.target import Target, members
from custom_samplers.updates import classes, conjugate, neal, people, shared, sticks
from custom_samplers.updates.adaptation import Clock, running_mean, select

_STARTING_CLASSES = 10
_SHARED_PERIOD = 3


class Options(NamedTuple):
    random_walk: bool
    algorithm7: bool
    mixture_passes: int


class Curvature(NamedTuple):
    """Running means, over warm-up, of minus the Hessian's blocks."""

    own: Float[Array, "size size person"] | None
    prior: Float[Array, "size size person"] | None
    shared: shared.SharedCurvature | None


class Preconditioner(NamedTuple):
    curvature: Float[Array, "size size person"]  # of each person's own density
    root: Float[Array, "size size person"]  # whitens that plus the populations' precision


class Chain(NamedTuple):
    """What a chain carries from sweep to sweep besides the model's sites."""

    labels: Values
    people: people.PeopleState | None
    shared: shared.SharedState | None
    preconditioner: Preconditioner | None
    curvature: Curvature


def init(noise: Noise, target: Target, z: Values, scatter_labels: bool) -> Chain:
    """With `scatter_labels`, people start in random classes, since merging is the easier way."""
    trace = target.trace(z)
    labels = {}
    for mixture in target.structure.mixtures:
        site = trace[mixture.site]
        if scatter_labels:
            count = min(_STARTING_CLASSES, len(z[mixture.classes[0]]))
            labels[mixture.site] = noise.categorical(jnp.ones((len(members(site)), count)))
        else:
            labels[mixture.site] = classes.draw_labels(noise, site)
    state, measured = shared.init(target, z) if target.structure.shared else (None, None)
    if not target.structure.personal:
        return Chain(labels, None, state, None, Curvature(None, None, measured))
    point = people.evaluate(target.own_density(z), target.position(z))
    identity = jnp.tile(jnp.eye(target.size)[..., None], target.people)
    return Chain(
        labels,
        people.init(noise, point),
        state,
        Preconditioner(identity, identity),
        Curvature(identity, identity, measured),
    )


def reevaluate(target: Target, z: Values, chain: Chain) -> Chain:
    """Bring the carried likelihood up to date after the data have changed."""
    if chain.people is None:
        return chain
    point = people.evaluate(target.own_density(z), target.position(z))
    return chain._replace(people=chain.people._replace(point=point))


def _measure_curvature(target: Target, z: Values, chain: Chain, weight: Array) -> Chain:
    own = prior = None
    if chain.people:
        own = people.curvature(target.own_density(z), target.position(z))
        prior = target.person_prior(z, chain.labels)[1]
    newest = Curvature(own, prior, chain.shared and shared.curvature(target, z, chain.labels))
    mean = running_mean(chain.curvature, newest, weight)
    chain, personal = chain._replace(curvature=mean), None
    if chain.people:
        # A person's own curvature can be zero along a term, which would leave it with no unit.
        floor = jnp.eye(target.size)[..., None] * jnp.finfo(float).eps ** 0.5 * mean.prior
        # One at a time: batched LAPACK can deadlock a CPU that runs several chains.
        own = lax.map(linalg.nearest_positive, (mean.own + floor).T).T
        personal = linalg.stacked_whitener(own + mean.prior)
        chain = chain._replace(preconditioner=Preconditioner(own, personal))
    if chain.shared and mean.shared:
        chain = chain._replace(shared=shared.retune(chain.shared, mean.shared, personal))
    return chain


def _update_people(
    noise: Noise, target: Target, z: Values, chain: Chain, clock: Clock, options: Options
) -> tuple[Values, Chain]:
    assert chain.people and chain.preconditioner
    prior = people.Prior(*target.person_prior(z, chain.labels))
    own, root = chain.preconditioner
    if options.random_walk:
        # The proposal has the population's covariance, wherever there is a population.
        free = target.outside_populations()
        root = linalg.stacked_whitener(prior.precision + own * jnp.outer(free, free)[..., None])
    elif chain.labels:
        # A person's prior precision changes with their class.
        root = linalg.stacked_whitener(prior.precision + own)
    arguments = noise, chain.people, target.own_density(z), prior, root, clock
    if options.random_walk:
        state = people.random_walk_step(*arguments)
    else:
        state = people.gradient_step(*arguments, steps=1 if chain.labels else 2)
    return target.with_position(z, state.point.position), chain._replace(people=state)


def _update_shared(
    noise: Noise, target: Target, z: Values, chain: Chain, clock: Clock
) -> tuple[Values, Chain]:
    def move(zero: Array | int, carry: tuple[Values, Chain]) -> tuple[Values, Chain]:
        z, chain = carry
        assert chain.shared
        moved, z, point = shared.step(noise, chain.shared, target, z, chain.labels, clock)
        if chain.people and point:
            chain = chain._replace(people=chain.people._replace(point=point))
        return z, chain._replace(shared=moved)

    if not target.structure.people_follow:
        return move(0, (z, chain))
    # It takes several passes over the data, and mixes far better than people's spread does.
    is_due = (clock.step % _SHARED_PERIOD == 0) | (clock.step < clock.warmup // 8)
    # One pass or none, so drawing noise inside the loop repeats nothing.
    return lax.fori_loop(0, is_due.astype(jnp.int32), move, (z, chain))


def _mixture_pass(
    noise: Noise, target: Target, z: Values, mixture: Population, labels: Array, options: Options
) -> tuple[Values, Array]:
    if options.algorithm7:
        z, labels = neal.update_labels(noise, target, z, mixture, labels)
    else:
        labels = classes.draw_labels(noise, target.trace(z)[mixture.site])
    z = classes.update_classes(noise, target, z, mixture, labels)
    return sticks.update_sticks(noise, target.trace(z), z, mixture, labels, not options.algorithm7)


def _update_mixture(
    noise: Noise, target: Target, z: Values, mixture: Population, labels: Array, options: Options
) -> tuple[Values, Array]:
    def one_pass(carry: tuple[Values, Array], key: Array) -> tuple[tuple[Values, Array], None]:
        own, labels = carry
        new, labels = with_noise(
            key, lambda noise: _mixture_pass(noise, target, z | own, mixture, labels, options)
        )
        return ({name: new[name] for name in own}, labels), None

    own = {name: z[name] for name in (*mixture.classes, *mixture.exact)}
    (own, labels), _ = lax.scan(
        one_pass, (own, labels), jax.random.split(noise.key(), options.mixture_passes)
    )
    return z | own, labels


def _update_populations(
    noise: Noise, target: Target, z: Values, labels: Values, clock: Clock, options: Options
) -> tuple[Values, Values]:
    labels = dict(labels)
    for population in target.structure.populations:
        if population.sticks:
            z, labels[population.site] = _update_mixture(
                noise, target, z, population, labels[population.site], options
            )
        else:
            z = conjugate.update_population(noise, target, z, population, clock)
    return z, labels


def step(
    key: Array, target: Target, z: Values, chain: Chain, clock: Clock, options: Options
) -> tuple[Values, Chain]:
    def sweep(noise: Noise, z: Values, chain: Chain) -> tuple[Values, Chain]:
        if chain.people:
            z, chain = _update_people(noise, target, z, chain, clock, options)
        waiting = z, chain.labels, chain.shared, chain.people
        if chain.shared:
            z, chain = _update_shared(noise, target, z, chain, clock)
        z, labels = _update_populations(noise, target, z, chain.labels, clock, options)
        updated = z, labels, chain.shared, chain.people
        z, labels, state, persons = (
            select(clock.settling, waiting, updated) if chain.people else updated
        )
        return z, chain._replace(labels=labels, shared=state, people=persons)

    z, chain = with_noise(key, lambda noise: sweep(noise, z, chain))

    def retune(z: Values, chain: Chain) -> Chain:
        return _measure_curvature(target, z, chain, clock.curvature_weight)

    return z, clock.measure(retune, z, chain) if chain.people or chain.shared else chain
