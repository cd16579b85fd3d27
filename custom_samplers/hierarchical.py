"""Kernels for models with a latent vector a person, drawn from a population."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar

from jax import Array

from custom_samplers import sweep
from custom_samplers.errors import UnsupportedModel, refusal
from custom_samplers.kernel import Args, ModelKernel, State
from custom_samplers.noise import with_noise
from custom_samplers.reading.checks import Faults, find_faults
from custom_samplers.reading.sites import PLATE, Program, Values
from custom_samplers.reading.structure import Structure, read_structure
from custom_samplers.reading.target import Target

PERSON_STEPS = ("gradient", "random-walk")


class _PopulationKernel(ModelKernel[Structure]):
    _needs_mixture: ClassVar[bool] = True
    _algorithm7: ClassVar[bool] = False

    def __init__(
        self, model: Callable[..., Any], *, person_step: str = "gradient", mixture_passes: int = 2
    ) -> None:
        if mixture_passes < 1:
            raise ValueError(f"mixture_passes must be 1 or more, not {mixture_passes!r}.")
        if person_step not in PERSON_STEPS:
            raise ValueError(f"person_step is one of {PERSON_STEPS}, not {person_step!r}.")
        super().__init__(model)
        self._options = sweep.Options(
            person_step == "random-walk", self._algorithm7, mixture_passes
        )

    def _read(self, program: Program) -> Structure:
        structure = read_structure(program)
        if self._needs_mixture and not structure.mixtures:
            raise UnsupportedModel(
                f"{type(self).__name__} needs a Dirichlet process, and no site in the plate "
                f"{PLATE!r} is a MixtureSameFamily of MultivariateNormal classes common to all "
                "people. Use HierarchicalGibbs or NUTS."
            )
        if structure.mixtures and not self._needs_mixture:
            reason = "it is a Dirichlet process mixture; use BlockedGibbs or Algorithm7"
            raise refusal(structure.mixtures[0].site, reason)
        return structure

    def _direct(self, plan: Structure) -> Collection[str]:
        return plan.direct

    def _faults(self, program: Program, plan: Structure, z: Values) -> Faults:
        return find_faults(program, plan, z)

    def _start(self, key: Array, program: Program, plan: Structure, z: Values, given: bool) -> Any:
        target = Target(program, plan, z)
        return with_noise(key, lambda noise: sweep.init(noise, target, z, not given))

    def _step(
        self, key: Array, program: Program, plan: Structure, state: State
    ) -> tuple[Values, Any]:
        target = Target(program, plan, state.z)
        return sweep.step(key, target, state.z, state.chain, state.clock, self._options)

    def _rebase(self, state: State, model_args: Args) -> State:
        program, plan = self._program(model_args, None)
        return state._replace(
            chain=sweep.reevaluate(Target(program, plan, state.z), state.z, state.chain)
        )


class HierarchicalGibbs(_PopulationKernel):
    """Gibbs sampling for people drawn from multivariate normal populations.

    Normal means and inverse Wishart covariances get their exact conditionals, and every other
    shared site a Hamiltonian step. `person_step` is "gradient" or "random-walk".
    """

    _needs_mixture = False


class BlockedGibbs(_PopulationKernel):
    """`HierarchicalGibbs` with Dirichlet process mixtures, sampled on their truncated sticks.

    All labels are drawn at once, so the whole sweep is parallel over people. The partition is the
    slowest part, so it gets `mixture_passes` updates a sweep: raise that if the likelihood is dear.
    """


class Algorithm7(_PopulationKernel):
    """`HierarchicalGibbs` with Dirichlet process mixtures, by Algorithm 7 of Neal (2000).

    Labels are drawn one person after another with the weights integrated out. The sticks are
    then drawn given the partition, so that the kernel returns the model's own variables.
    """

    _algorithm7 = True
