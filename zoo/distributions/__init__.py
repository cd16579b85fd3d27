"""NumPyro distributions of the zoo's models."""

from zoo.distributions.logit import LogitChoice
from zoo.distributions.skew import SkewNormalLogistic

__all__ = ["LogitChoice", "SkewNormalLogistic"]
