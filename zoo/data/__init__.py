"""From files and tables to checked data, and from those to the arrays that a model takes."""

from zoo.data.choices import ChoiceData

__all__ = ["ChoiceData"]
