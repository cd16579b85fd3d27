"""From one row a task to one row an alternative."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.files.delimited import loosely
from zoo.data.table import Table, sort_labels, spelling
from zoo.errors import InputError, InputWarning, listing

ALTERNATIVE = "alternative"

Varying = Mapping[str, str] | Sequence[str] | str
Alternatives = Mapping[Any, Any] | Sequence[Any] | str


def pairs(items: Sequence[str], option: str, example: str) -> dict[str, str]:
    split = [[part.strip() for part in item.split("=", 1)] for item in items]
    if any(len(pair) != 2 or not all(pair) for pair in split) or len(dict(split)) < len(split):  # type: ignore[arg-type]
        raise InputError(f"{option} takes distinct entries such as {example!r}, not {list(items)}.")
    return {name: value for name, value in split}


def _patterns(varying: Varying, available: str | None) -> dict[str, str]:
    if not isinstance(varying, Mapping):
        varying = pairs(
            [varying] if isinstance(varying, str) else varying, "varying", "price=price.{}"
        )
    for pattern in [*varying.values(), available or "{}"]:
        if pattern.count("{}") != 1:
            raise InputError(f"{pattern!r} needs one {{}}, to stand for an alternative's label.")
    return dict(varying)


def _find_labels(table: Table, choice: str, patterns: Sequence[str]) -> dict[str, Any]:
    """The chosen labels, and any other that has a column for every pattern."""
    labels = {spelling(label): label for label in table.codes(choice)[1]}
    matches = []
    for pattern in patterns:
        expression = "(.+)".join(map(re.escape, pattern.split("{}")))
        found = (re.fullmatch(expression, column, re.IGNORECASE) for column in table.frame.columns)
        matches.append({match[1] for match in found if match and match[0] not in table.ids})
    chosen = {loosely(label) for label in labels}
    everywhere = set.intersection(*matches) if matches else set()
    unchosen = sort_labels(label for label in everywhere if loosely(label) not in chosen)
    if unchosen and not chosen & {loosely(label) for label in matches[0]}:
        raise InputError(
            f"Column {choice!r} holds {listing(labels)}, but the columns name {listing(unchosen)}. "
            f"Match them with alternatives, as in '{next(iter(labels))}={unchosen[0]}'."
        )
    if unchosen:
        warnings.warn(
            f"Never chosen, and taken for alternatives from their columns' names: "
            f"{listing(unchosen)}. To leave them out, list the alternatives.",
            InputWarning,
            stacklevel=4,
        )
    whole = all(isinstance(label, int) for label in labels.values())
    return labels | {name: int(name) if whole and name.isdecimal() else name for name in unchosen}


def _given_labels(alternatives: Alternatives) -> dict[str, Any]:
    if isinstance(alternatives, str):
        entries = [entry.strip() for entry in alternatives.split(",")]
        alternatives = pairs(entries, "alternatives", "1=TRAIN") if "=" in alternatives else entries
    if isinstance(alternatives, Mapping):
        return {spelling(code): label for code, label in alternatives.items()}
    return {spelling(label): label for label in alternatives}


def lengthen(
    table: Table,
    choice: str,
    varying: Varying,
    available: str | None,
    alternatives: Alternatives | None,
    outside: Any,
    is_new: bool,
) -> tuple[Table, np.ndarray, str | None]:
    """The long table, each row's source row, and the name of its availability column."""
    patterns = _patterns(varying, available)
    if clashes := {ALTERNATIVE, *patterns} & set(table.ids):
        raise InputError(
            f"The name {min(clashes)!r} is needed for a new column. Rename the old one."
        )
    if alternatives is None:
        labels = _find_labels(table, choice, list(patterns.values()))
    else:
        labels = _given_labels(alternatives)
    if outside is not None and spelling(outside) not in map(spelling, labels.values()):
        labels[spelling(outside)] = outside
    sources = np.tile(np.arange(len(table)), len(labels))
    inside = {
        spelling(label): outside is None or spelling(label) != spelling(outside)
        for label in labels.values()
    }
    columns, origins = {}, {}
    for name, pattern in (patterns | ({available: available} if available else {})).items():
        names = [pattern.replace("{}", label) for label in inside]
        # The outside option needs no columns: it has no attributes, and is always available.
        filler = pd.Series(1 if name == available else np.nan, table.frame.index)
        parts = [
            table.column(column) if needed or column in table else filler
            for column, needed in zip(names, inside.values(), strict=True)
        ]
        columns[name] = pd.concat(parts).array
        origins[name] = np.repeat(np.array(names, object), len(table))
    columns[ALTERNATIVE] = np.repeat(np.array(list(labels.values()), object), len(table))
    if choice in table or not is_new:
        codes, cells = table.codes(choice)
        chosen = np.array([spelling(cell) for cell in cells])[codes]
        problem = f"{{value}} is not one of the alternatives ({listing(labels)})"
        table.refuse(~np.isin(chosen, list(labels)), choice, problem)
        columns[choice] = np.concatenate([chosen == code for code in labels])
    spent = {column for names in origins.values() for column in pd.unique(names)}
    frame = table.frame.drop(columns=list(spent - {*table.ids}), errors="ignore")
    ids = (*(name for name in table.ids if name != choice), ALTERNATIVE)
    long = replace(table, frame=frame.iloc[sources].assign(**columns), ids=ids, origins=origins)
    return long, sources, available
