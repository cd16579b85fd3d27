"""Which update each site of a hierarchical model gets. Names only: no data and no values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from custom_samplers.distributions import CappedInverseWishart
from custom_samplers.errors import refusal
from custom_samplers.reading import sites
from custom_samplers.reading.dependence import Link, Links, dependence
from custom_samplers.reading.sites import PLATE, Program, Site, Trace, Values

Names = tuple[str, ...]
NORMAL = (dist.Normal, dist.MultivariateNormal)
INVERSE_WISHART = (dist.InverseWishart, CappedInverseWishart)


@dataclass(frozen=True)
class Population:
    """A site with one multivariate normal vector a person, or a Dirichlet process mix of them."""

    site: str
    means: Names  # normal sites with a conjugate update
    covariance: str | None  # an inverse Wishart site with a conjugate update
    sticks: str | None = None
    concentration: str | None = None  # a Gamma site with a conjugate update
    classes: Names = ()  # every site with one entry a class

    @property
    def exact(self) -> Names:
        optional = (self.covariance, self.sticks, self.concentration)
        return self.means + tuple(name for name in optional if name)


@dataclass(frozen=True)
class Structure:
    populations: tuple[Population, ...]
    personal: Names  # latent sites in the person plate
    own: Names  # sites whose density is summed by person, populations aside
    shared: Names  # latent sites moved by the shared gradient step
    shared_terms: Names  # sites whose density that step changes, `own` aside
    people_follow: bool  # whether that step changes `own`

    @property
    def direct(self) -> Names:
        """Sites that the state holds as they are. It holds the others unconstrained."""
        return tuple(p.covariance for p in self.populations if p.covariance)

    @property
    def mixtures(self) -> tuple[Population, ...]:
        return tuple(p for p in self.populations if p.sticks)


class Graph:
    """A model's sample sites, and how their distributions depend on its latent sites."""

    def __init__(
        self, program: Program, parameters: Callable[[Site], Values] | None = None
    ) -> None:
        """`parameters` names the parts of a site's distribution to trace, beside its density."""
        parameters = parameters or _population_parameters
        trace = program.prototype()
        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise refusal(name, "its plate is subsampled")
        self.sites: Trace = {name: s for name, s in trace.items() if s["type"] == "sample"}
        self.latent = [name for name, site in self.sites.items() if sites.is_latent(site)]

        def parts(values: Values) -> dict[str, Values]:
            trace = program.at(values, direct=self.latent)
            return {name: _parts(trace[name], parameters(trace[name])) for name in self.sites}

        shapes = {name: jax.ShapeDtypeStruct(self.shape(name), float) for name in self.latent}
        self.links: dict[str, dict[str, Links]] = dependence(parts, shapes)

    def shape(self, name: str) -> tuple[int, ...]:
        return jnp.shape(self.sites[name]["value"])

    def parents(self, name: str) -> set[str]:
        return set(self.links[name]["density"]) - {name}

    def children(self, name: str) -> set[str]:
        return {child for child in self.sites if name in self.parents(child)}

    def conjugate(self, child: str, part: str, families: tuple[type, ...], link: Link) -> Names:
        """Sites of these families that enter the model through this parameter and no other way."""
        links = self.links[child]
        elsewhere = {name for other in links.keys() - {part, "density"} for name in links[other]}
        return tuple(
            name
            for name, actual in links.get(part, {}).items()
            if actual <= link
            and name not in elsewhere
            and self.children(name) == {child}
            and sites.family(self.sites[name]) in families
            and not sites.is_personal(self.sites[name])
            and not self.links[name]["support"]
        )


def _parts(site: Site, parameters: Values) -> Values:
    parts = dict(parameters)
    if "density" not in parts:
        parts["density"] = sites.log_density(site)
    if sites.is_latent(site):
        transform = biject_to(site["fn"].support)
        parts["support"] = transform(jnp.zeros(transform.inverse_shape(site["value"].shape)))
    return parts


def _population_parameters(site: Site) -> Values:
    parts, distribution = {}, sites.core(site["fn"])
    if isinstance(distribution, dist.Beta):
        parts["concentration0"] = distribution.concentration0
        parts["concentration1"] = distribution.concentration1
    if isinstance(distribution, dist.MixtureSameFamily):
        parts["weights"] = distribution.mixing_distribution.probs
    if isinstance(normal := sites.normals(site), dist.MultivariateNormal):
        parts |= {"loc": normal.loc, "covariance": normal.covariance_matrix}
    return parts


def _only(names: Names, graph: Graph, shape: tuple[int, ...]) -> str | None:
    return next((name for name in names if graph.shape(name) == shape), None)


def _is_population(graph: Graph, name: str, personal: Names) -> bool:
    site = graph.sites[name]
    if sites.person_axis(site) is None or graph.parents(name) & set(personal):
        return False
    people = site["fn"].batch_shape[sites.person_axis(site)]
    normal = sites.normals(site)
    if type(normal) is not dist.MultivariateNormal:
        return False
    if math.prod(graph.shape(name)) != people * normal.event_shape[0]:
        return False
    if is_normal_mixture(site):
        return True
    one_covariance = math.prod(normal.scale_tril.shape[:-2]) == 1
    return sites.family(site) is dist.MultivariateNormal and name in personal and one_covariance


def _read_normal(graph: Graph, name: str) -> Population:
    size = graph.shape(name)[-1]
    covariances = graph.conjugate(name, "covariance", INVERSE_WISHART, Link.COPY)
    means = graph.conjugate(name, "loc", NORMAL, Link.AFFINE)
    return Population(name, means, _only(covariances, graph, (size, size)))


def _class_sites(graph: Graph, name: str) -> Names:
    count = sites.core(graph.sites[name]["fn"]).mixture_size
    return tuple(
        other
        for other in graph.latent
        if other in graph.links[name]["loc"] | graph.links[name]["covariance"]
        and graph.shape(other)[:1] == (count,)
        and any(frame.size == count for frame in graph.sites[other]["cond_indep_stack"])
    )


def _read_mixture(graph: Graph, name: str) -> Population:
    count, size = sites.core(graph.sites[name]["fn"]).mixture_size, graph.shape(name)[-1]
    links = graph.links[name]
    sticks = _only(
        graph.conjugate(name, "weights", (dist.Beta,), Link.NONLINEAR), graph, (count - 1,)
    )
    if sticks is None or set(links["weights"]) != {sticks}:
        raise refusal(
            name,
            f"its weights must be stick_breaking() of one site of {count - 1} "
            "Beta(1, concentration) sticks that nothing else uses",
        )
    classes = _class_sites(graph, name)
    if not classes:
        raise refusal(name, f"its classes' parameters must be drawn in a plate of size {count}")
    for other in classes:
        if outside := (graph.children(other) - {name, *classes}):
            raise refusal(other, f"classes get relabelled, but {min(outside)!r} uses them too")
    mean = _only(graph.conjugate(name, "loc", NORMAL, Link.COPY), graph, (count, size))
    covariances = graph.conjugate(name, "covariance", INVERSE_WISHART, Link.COPY)
    concentrations = graph.conjugate(sticks, "concentration0", (dist.Gamma,), Link.COPY)
    return Population(
        name,
        means=(mean,) if mean else (),
        covariance=_only(covariances, graph, (count, size, size)),
        sticks=sticks,
        concentration=_only(concentrations, graph, ()),
        classes=classes,
    )


def is_normal_mixture(site: Site) -> bool:
    """Whether the site mixes multivariate normals, in the same way for everyone."""
    return (
        site["type"] == "sample"
        and sites.family(site) is dist.MixtureSameFamily
        and type(sites.normals(site)) is dist.MultivariateNormal
        and math.prod(sites.core(site["fn"]).batch_shape) == 1
    )


def mixture_parameters(program: Program, mixtures: Sequence[str]) -> set[str]:
    """The sites that change when these mixtures' classes are relabelled."""
    if not mixtures:
        return set()
    graph, found = Graph(program), set()
    for name in mixtures:
        found |= {*graph.links[name]["weights"], *_class_sites(graph, name)}
    return found


def read_structure(program: Program) -> Structure:
    graph = Graph(program)
    by_person = [name for name, site in graph.sites.items() if sites.is_personal(site)]
    personal = tuple(name for name in by_person if name in graph.latent)
    for name, site in graph.sites.items():
        used = graph.parents(name) & set(personal)
        if used and name not in by_person:
            raise refusal(
                name,
                f"it depends on {min(used)!r} but belongs to no person. Put it in the plate "
                f"{PLATE!r}, or give each row's person as infer={{{PLATE!r}: index}}",
            )
        if name in personal and sites.person_axis(site) is None:
            raise refusal(name, f"a person's latent site must be in the plate {PLATE!r}")
        if sites.family(site) is CappedInverseWishart and graph.parents(name):
            raise refusal(name, "a capped inverse Wishart cannot have latent parameters")

    populations = tuple(
        (_read_mixture if is_normal_mixture(graph.sites[name]) else _read_normal)(graph, name)
        for name in by_person
        if _is_population(graph, name, personal)
    )
    grouped = {population.site for population in populations}
    own = tuple(name for name in by_person if personal and name not in grouped)
    exact = {name for population in populations for name in population.exact}
    shared = {name for name in graph.latent if name not in exact and name not in personal}

    # A support that moves with a latent site carries the dependence on to that site's children.
    moving_support = any(graph.links[name]["support"] for name in graph.latent)
    reaches_own = moving_support or any(graph.parents(name) & shared for name in own)
    people_follow = bool(personal and shared and reaches_own)
    if people_follow:
        # People cannot follow far unless the mean of their population comes along.
        shared |= {name for p in populations if not p.sticks for name in p.means}
    changed = shared | (set(personal) if people_follow else set())
    return Structure(
        populations,
        personal,
        own,
        shared=tuple(name for name in graph.latent if name in shared),
        shared_terms=tuple(
            name
            for name in graph.sites
            if name not in own and (moving_support or changed & set(graph.links[name]["density"]))
        ),
        people_follow=people_follow,
    )
