"""Choice data as codes: one entry an available alternative, by person, task and alternative."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from zoo.data.table import Table, spelling
from zoo.errors import require_choice


@dataclass(frozen=True)
class Panel:
    rows: Table
    task: np.ndarray
    alternative: np.ndarray
    counts: np.ndarray
    task_person: np.ndarray  # one entry a task
    weights: np.ndarray | None  # one entry a task
    people: tuple[Any, ...]
    person_name: str
    choice_name: str
    alternatives: tuple[Any, ...]
    outside: int | None

    @cached_property
    def labels(self) -> list[str]:
        return [spelling(label) for label in self.alternatives]

    @cached_property
    def inside(self) -> np.ndarray:
        """The positions of the rows that have attributes."""
        return np.flatnonzero(self.alternative != self.outside)

    @cached_property
    def set_sizes(self) -> np.ndarray:
        return np.bincount(self.task, minlength=len(self.task_person))

    def base(self, label: Any) -> int:
        """The base alternative's code: `label`, else the outside option, else the last."""
        if label is None:
            return len(self.labels) - 1 if self.outside is None else self.outside
        require_choice("alternative", spelling(label), self.labels)
        return self.labels.index(spelling(label))
