"""NumPyro distributions of the zoo's models."""

from custom_samplers.probit.distributions import (
    BinaryProbit,
    MultinomialProbit,
    MultivariateProbit,
    OrderedProbit,
    Tobit,
)
from zoo.distributions.logit import LogitChoice
from zoo.distributions.skew import SkewNormalLogistic

__all__ = [
    "BinaryProbit",
    "LogitChoice",
    "MultinomialProbit",
    "MultivariateProbit",
    "OrderedProbit",
    "SkewNormalLogistic",
    "Tobit",
]
