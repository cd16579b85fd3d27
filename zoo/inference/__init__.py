"""Fitting a model, and the result."""

from zoo.inference.contest import compare_samplers
from zoo.inference.fitting import fit
from zoo.inference.result import Fit, load

__all__ = ["Fit", "compare_samplers", "fit", "load"]
