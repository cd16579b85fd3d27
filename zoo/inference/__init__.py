"""Fitting a model, and the result."""

from zoo.inference.fitting import fit
from zoo.inference.result import Fit, load

__all__ = ["Fit", "fit", "load"]
