"""From files and tables to checked data, and from those to the arrays that a model takes."""

from zoo.data.choices import ChoiceData
from zoo.data.files import File

__all__ = ["ChoiceData", "File"]
