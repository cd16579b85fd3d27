"""MCMC kernels that read a NumPyro model and exploit its structure."""

from custom_samplers.distributions import CappedInverseWishart, stick_breaking
from custom_samplers.errors import UnsupportedModel
from custom_samplers.hierarchical import Algorithm7, BlockedGibbs, HierarchicalGibbs

__all__ = [
    "Algorithm7",
    "BlockedGibbs",
    "CappedInverseWishart",
    "HierarchicalGibbs",
    "UnsupportedModel",
    "stick_breaking",
]
