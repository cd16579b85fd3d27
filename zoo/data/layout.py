"""From a long or wide table to a checked panel."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zoo.data import wide
from zoo.data.panel import Panel
from zoo.data.table import Source, Table, plain, sort_labels, spelling
from zoo.errors import InputError, InputWarning


@dataclass(frozen=True)
class Layout:
    """The keywords of `ChoiceData.from_long`, or without `alternative`, of `from_wide`."""

    choice: str
    alternative: str | None = None
    person: str | None = None
    task: str | None = None
    available: str | None = None
    weight: str | None = None
    outside: Any = None
    is_quantity: bool = False
    varying: wide.Varying = ()
    alternatives: wide.Alternatives | None = None

    @property
    def ids(self) -> list[str | None]:
        return [self.person, self.task, self.alternative or self.choice]

    def read(self, source: Source) -> Table:
        return Table.read(source, self.ids)

    def panel(self, table: Table, fitted: Panel | None = None) -> Panel:
        """Given the `fitted` panel, the table is new data: it needs no outcomes or weights."""
        layout = self
        if fitted is not None:
            lacking = [key for key in ("person", "weight") if getattr(self, key) not in table]
            layout = replace(self, **dict.fromkeys(lacking))  # type: ignore[arg-type]
        if self.alternative:
            if not (owner := layout.person or self.task or self.person):
                raise InputError("Name the task column, the person column, or both.")
            tasks = table.codes(self.task)[0] if self.task else np.zeros(len(table), int)
            return _check(table, layout, owner, table.codes(owner), tasks, fitted)
        labels = self.alternatives or (fitted.alternatives if fitted else None)
        long, sources, available = wide.lengthen(
            table, self.choice, self.varying, self.available, labels, self.outside, bool(fitted)
        )
        owner = layout.person or self.task
        people = long.codes(owner) if owner else (sources, list(range(1, len(table) + 1)))
        tasks = long.codes(self.task)[0] if self.task else sources
        layout = replace(layout, alternative=wide.ALTERNATIVE, available=available)
        return _check(long, layout, owner or "row", people, tasks, fitted)


def _chosen_labels(
    rows: Table, name: str, labels: list[Any], task: np.ndarray, first_rows: np.ndarray
) -> np.ndarray | None:
    """Each row's code of the chosen label, if that is what every row of a task holds."""
    column = rows.column(name)
    values = column.to_numpy()
    if column.isna().any() or not (values == values[first_rows][task]).all():
        return None
    (codes, found), places = pd.factorize(column), {spelling(x): k for k, x in enumerate(labels)}
    known = np.array([places.get(spelling(plain(label)), -1) for label in found])
    return known[codes] if len(found) > 1 and known.min() >= 0 else None


def _read_counts(rows: Table, layout: Layout, available: np.ndarray, chosen: Any) -> np.ndarray:
    recorded = np.flatnonzero(available | rows.column(layout.choice).notna().to_numpy())
    counts = np.zeros(len(rows))
    if chosen is None:
        counts[recorded] = rows.take(recorded).numbers(layout.choice, words=True)
    else:
        counts += chosen
    if layout.is_quantity:
        rows.refuse(counts < 0, layout.choice, "the quantity {value} is negative")
    else:
        whole = (counts >= 0) & (counts == np.round(counts))
        rows.refuse(~whole, layout.choice, "{value} is not 0/1, yes/no or a count")
    if layout.available:
        problem = f"this alternative is unavailable, but column {layout.choice!r} has it chosen"
        rows.refuse(~available & (counts > 0), layout.available, problem)
    return counts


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


def _check_totals(
    rows: Table, layout: Layout, counts: np.ndarray, task: np.ndarray, first_rows: np.ndarray
) -> None:
    """In 0/1 data each task has one choice. A period of counts may have none."""
    if counts.max() > 1 or layout.is_quantity:
        return
    totals = np.bincount(task, counts)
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
            stacklevel=5,
        )


def _labels(found: list[Any], outside: Any, fitted: Panel | None) -> tuple[np.ndarray, list[Any]]:
    """Each found label's code, and all the labels. New data keep the codes of the fitted data."""
    named = {spelling(label): label for label in ([] if outside is None else [outside]) + found}
    labels = sort_labels(named.values())
    if fitted is not None:
        known = set(fitted.labels)
        labels = [*fitted.alternatives, *(x for x in labels if spelling(x) not in known)]
    codes = {spelling(label): code for code, label in enumerate(labels)}
    return np.array([codes[spelling(label)] for label in found]), labels


def _check(
    rows: Table,
    layout: Layout,
    person_name: str,
    owners: tuple[np.ndarray, list[Any]],
    task_in_person: np.ndarray,
    fitted: Panel | None,
) -> Panel:
    assert layout.alternative
    (person, people), (alternative, found) = owners, rows.codes(layout.alternative)
    codes, labels = _labels(found, layout.outside, fitted)
    alternative, span = codes[alternative], task_in_person.max() + 1
    keys, first_rows, task = np.unique(
        person * span + task_in_person, return_index=True, return_inverse=True
    )
    rows.refuse(
        pd.Index(task * len(labels) + alternative).duplicated(),
        layout.alternative,
        "{value} is listed twice in one task. Remove the duplicate row, or name the columns "
        "that tell people and tasks apart",
    )
    available = rows.flags(layout.available) if layout.available else np.ones(len(rows), bool)
    has_outcome = fitted is None or layout.choice in rows
    counts = np.zeros(len(rows))
    if has_outcome:
        chosen = _chosen_labels(rows, layout.choice, labels, task, first_rows)
        is_chosen = None if chosen is None or layout.is_quantity else chosen == alternative
        counts = _read_counts(rows, layout, available, is_chosen)
    source, outside = np.arange(len(rows)), None

    if layout.outside is not None:
        outside = [spelling(label) for label in labels].index(spelling(layout.outside))
        lacking = np.setdiff1d(np.arange(len(keys)), task[alternative == outside])
        if len(lacking) and counts.max() > 1:
            raise InputError(
                f"With counts, the outside option {layout.outside!r} needs its own rows."
            )
        # An added row borrows its ids and weight from the first row of its task.
        source = np.append(source, first_rows[lacking])
        counts = np.append(counts, has_outcome & (np.bincount(task, counts)[lacking] == 0))
        task = np.append(task, lacking)
        alternative = np.append(alternative, np.full(len(lacking), outside))
        available = np.append(available, np.ones(len(lacking), bool))

    if len(labels) < 2:
        raise InputError(f"Column {layout.alternative!r} has only one alternative, {labels[0]!r}.")
    if fitted is None:
        _check_totals(rows, layout, counts, task, first_rows)
    kept = np.flatnonzero(available)
    kept = kept[np.argsort(task[kept] * len(labels) + alternative[kept], kind="stable")]
    offered = rows.take(source[kept])
    weights = layout.weight and _read_weights(offered, layout.weight, task[kept], len(keys))
    known = len(fitted.alternatives if fitted else labels)
    return Panel(
        rows=offered,
        task=task[kept],
        alternative=alternative[kept],
        counts=counts[kept],
        task_person=keys // span,
        weights=weights if layout.weight else None,  # type: ignore[arg-type]
        people=tuple(people),
        person_name=person_name,
        choice_name=layout.choice,
        alternatives=tuple(labels),
        outside=outside,
        alternative_name=layout.alternative,
        fitted=known,
        parents=np.where(np.arange(len(labels)) < known, np.arange(len(labels)), -1),
        has_outcome=has_outcome,
        listed=rows,
        positions=np.where(kept < len(rows), kept, -1),
    )
