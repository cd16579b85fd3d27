"""Answers from a fitted model."""

from zoo.analysis.densities import taste_density
from zoo.analysis.person_logits import person_logits

__all__ = ["person_logits", "taste_density"]
