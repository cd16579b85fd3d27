"""Checked choice data."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoo.data import packing, wide
from zoo.data.design import ChoiceDesign
from zoo.data.formulas import evaluate
from zoo.data.panel import Panel
from zoo.data.table import Source, Table, sort_labels, spelling
from zoo.errors import InputError, InputWarning


@dataclass(frozen=True, repr=False)
class ChoiceData:
    """Who chose what, from which alternatives. Build it with `from_long` or `from_wide`."""

    _panel: Panel

    @classmethod
    def from_long(
        cls,
        table: Source,
        *,
        alternative: str,
        choice: str,
        person: str | None = None,
        task: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        outside: Any = None,
    ) -> "ChoiceData":
        """From one row an alternative of a task. The arguments name columns, but for `outside`.

        `choice` holds 0/1, yes/no or counts. A task is identified within its person. Without
        `person` each task is a person, and without `task` each person has one task. `outside`
        labels an option of utility zero; it needs no rows, and is chosen where nothing else is.
        """
        if person is None and task is None:
            raise InputError("Name the task column, the person column, or both.")
        rows = Table.read(table, [person, task, alternative])
        tasks = rows.codes(task)[0] if task else np.zeros(len(rows), int)
        owner = person or task
        assert owner
        layout = _Layout(alternative, choice, available, weight, outside)
        return cls(_check(rows, layout, owner, *rows.codes(owner), tasks))

    @classmethod
    def from_wide(
        cls,
        table: Source,
        *,
        choice: str,
        varying: wide.Varying = (),
        person: str | None = None,
        task: str | None = None,
        available: str | None = None,
        alternatives: wide.Alternatives | None = None,
        weight: str | None = None,
        outside: Any = None,
    ) -> "ChoiceData":
        """From one row a task, where `choice` holds the chosen label.

        `varying` maps an attribute to its columns, as in {"price": "price.{}"}, with {} for a
        label; `available` is such a pattern too. `alternatives` maps codes to labels where they
        differ. Formulas find each row's label in the column `alternative`.
        """
        rows = Table.read(table, [person, task, choice])
        long, sources, available = wide.lengthen(
            rows, choice, varying, available, alternatives, outside
        )
        tasks = long.codes(task)[0] if task else sources
        owner = person or task
        person_codes, people = (
            long.codes(owner) if owner else (sources, list(range(1, len(rows) + 1)))
        )
        layout = _Layout(wide.ALTERNATIVE, choice, available, weight, outside)
        return cls(_check(long, layout, owner or "row", person_codes, people, tasks))

    @property
    def people(self) -> pd.Index:
        """The people's ids, in the order of every output."""
        return pd.Index(self._panel.people, name=self._panel.person_name, tupleize_cols=False)

    @property
    def alternatives(self) -> tuple[Any, ...]:
        return self._panel.alternatives

    def design(self, *, shift: str | None = None, **formulas: str) -> ChoiceDesign:
        """Arrays for your own model: each keyword names a group of terms, and gives its formula."""
        groups = {name: [evaluate(self._panel, formula)] for name, formula in formulas.items()}
        return packing.pack(self._panel, groups, shift)

    def __repr__(self) -> str:
        panel = self._panel
        return (
            f"ChoiceData({len(panel.people)} people, {len(panel.task_person)} tasks, "
            f"{len(panel.alternatives)} alternatives, {panel.counts.sum():.0f} choices)"
        )


@dataclass(frozen=True)
class _Layout:
    alternative: str
    choice: str
    available: str | None
    weight: str | None
    outside: Any


def _read_counts(rows: Table, layout: _Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each row's count, and whether it is available."""
    available = rows.flags(layout.available) if layout.available else np.ones(len(rows), bool)
    recorded = np.flatnonzero(available | rows.column(layout.choice).notna().to_numpy())
    counts = np.zeros(len(rows))
    counts[recorded] = rows.take(recorded).numbers(layout.choice, words=True)
    whole = (counts >= 0) & (counts == np.round(counts))
    rows.refuse(~whole, layout.choice, "{value} is not 0/1, yes/no or a count")
    if layout.available:
        problem = f"this alternative is unavailable, but column {layout.choice!r} has it chosen"
        rows.refuse(~available & (counts > 0), layout.available, problem)
    return counts, available


def _read_weights(rows: Table, name: str, task: np.ndarray, tasks: int) -> np.ndarray:
    values = rows.numbers(name)
    rows.refuse(values < 0, name, "the weight {value} is negative")
    weights = np.zeros(tasks)
    weights[task] = values
    rows.refuse(
        values != weights[task], name, "the weight {value} differs from the rest of its task"
    )
    if not weights.any():
        raise InputError(f"Column {name!r}: every weight is zero.")
    return weights


def _check_totals(rows: Table, layout: _Layout, counts: np.ndarray, task: np.ndarray) -> None:
    """In 0/1 data each task has one choice. A period of counts may have none."""
    if counts.max() > 1:
        return
    totals, first_rows = np.bincount(task, counts), np.unique(task, return_index=True)[1]
    rows.take(first_rows).refuse(
        totals == 0,
        layout.choice,
        "this task has no choice. If choosing nothing is an option, give it a label with `outside`",
    )
    if totals.max() > 1:
        warnings.warn(
            f"Column {layout.choice!r}, {rows.place(first_rows[totals.argmax()])}: this task has "
            "several choices. Each counts as a separate choice from the same alternatives.",
            InputWarning,
            stacklevel=4,
        )


def _check(
    rows: Table,
    layout: _Layout,
    person_name: str,
    person: np.ndarray,
    people: list[Any],
    task_in_person: np.ndarray,
) -> Panel:
    alternative, labels = rows.codes(layout.alternative)
    keys, task = np.unique(
        person * (task_in_person.max() + 1) + task_in_person, return_inverse=True
    )
    task_person = keys // (task_in_person.max() + 1)
    rows.refuse(
        pd.Index(task * len(labels) + alternative).duplicated(),
        layout.alternative,
        "{value} is listed twice in one task. Remove the duplicate row, or name the columns "
        "that tell people and tasks apart",
    )
    counts, available = _read_counts(rows, layout)
    source, outside = np.arange(len(rows)), None

    if layout.outside is not None:
        named = {spelling(label): label for label in [layout.outside, *labels]}
        ordered = sort_labels(named.values())
        alternative = np.array([ordered.index(label) for label in labels])[alternative]
        labels, outside = ordered, ordered.index(named[spelling(layout.outside)])
        lacking = np.setdiff1d(np.arange(len(keys)), task[alternative == outside])
        if len(lacking) and counts.max() > 1:
            raise InputError(
                f"With counts, the outside option {layout.outside!r} needs its own rows."
            )
        # An added row borrows its ids and weight from the first row of its task.
        source = np.append(source, np.unique(task, return_index=True)[1][lacking])
        counts = np.append(counts, np.bincount(task, counts)[lacking] == 0)
        task = np.append(task, lacking)
        alternative = np.append(alternative, np.full(len(lacking), outside))
        available = np.append(available, np.ones(len(lacking), bool))

    if len(labels) < 2:
        raise InputError(f"Column {layout.alternative!r} has only one alternative, {labels[0]!r}.")
    _check_totals(rows.take(source), layout, counts, task)
    kept = np.flatnonzero(available)
    kept = kept[np.lexsort((alternative[kept], task[kept]))]
    rows = rows.take(source[kept])
    panel = Panel(
        rows=rows,
        task=task[kept],
        alternative=alternative[kept],
        counts=counts[kept],
        task_person=task_person,
        weights=None,
        people=tuple(people),
        person_name=person_name,
        choice_name=layout.choice,
        alternatives=tuple(labels),
        outside=outside,
    )
    if layout.weight:
        return replace(panel, weights=_read_weights(rows, layout.weight, panel.task, len(keys)))
    return panel
