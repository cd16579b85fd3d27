"""A table whose errors name the column and the row as the user knows them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, Union

import numpy as np
import pandas as pd

from zoo.data.files import read_file
from zoo.data.files.cells import marks
from zoo.data.files.delimited import UNNAMED, loosely
from zoo.data.memory import Memory
from zoo.errors import InputError, listing, unknown
from zoo.limits import require_within

Source: TypeAlias = Union[pd.DataFrame, str, os.PathLike[str], "Table"]

STEP = "(step)"
_EITHER = (
    "the comma in {value} may mark decimals or thousands. Give the decimal mark, with --decimal or "
    "zoo.File(path, decimal=...)"
)
_WORDS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}


def plain(value: Any) -> Any:
    """A Python value, which prints without NumPy's wrapper."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def spelling(label: Any) -> str:
    """A label as text. A whole number that pandas holds as a float loses its `.0`."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """Numbers by value, even when held as text; anything else in its own order, or as text."""
    labels = [plain(label) for label in labels]
    for key in (
        lambda label: (int(label) if isinstance(label, int) else float(label), str(label)),
        lambda label: label,
    ):
        try:
            ordered = sorted(labels, key=key)
        except (TypeError, ValueError):
            continue
        if not any(str(label).lower() == "nan" for label in ordered):
            return ordered
    return sorted(labels, key=str)


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # its index is the user's, or the line numbers of a file
    file: str | None = None
    ids: tuple[str, ...] = ()  # columns that help to find a row
    origins: Mapping[str, np.ndarray] = field(default_factory=dict)  # each cell's column, if wide
    memory: Memory = field(default_factory=Memory)

    @classmethod
    def read(
        cls, source: Source, labels: Iterable[str | None] = (), *, optional: bool = False
    ) -> "Table":
        """`labels` names the columns that hold ids. They must be there, unless `optional`."""
        ids = tuple(name for name in labels if name is not None)
        if isinstance(source, Table):
            table = replace(source, ids=ids)
        elif isinstance(source, pd.DataFrame):
            table = cls(source.rename(columns=str), ids=ids)
        elif isinstance(source, str | os.PathLike):
            table = cls(read_file(source, ids), Path(source).name, ids)
        else:
            raise InputError(f"Expected a DataFrame or a path, not a {type(source).__name__}.")
        if (repeated := table.frame.columns.duplicated()).any():
            raise InputError(f"Two columns are called {table.frame.columns[repeated][0]!r}.")
        ids = tuple(name for name in ids if name in table or not optional)
        spelt = {table.column(name).name: name for name in ids}
        table = replace(table, frame=table.frame.rename(columns=spelt), ids=ids)
        require_within("rows", len(table))
        if not len(table):
            raise InputError(f"{table.file or 'The table'} has no rows.")
        return table

    def __len__(self) -> int:
        return len(self.frame)

    def _own_name(self, name: str) -> str | None:
        """The name itself, or that of the one column that differs only in case and spaces."""
        if name in self.frame:
            return name
        found = [own for own in self.frame.columns if loosely(own) == loosely(name)]
        return found[0] if len(found) == 1 else None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._own_name(name) is not None

    def take(self, rows: np.ndarray) -> "Table":
        if len(rows) == len(self) and (rows == np.arange(len(rows))).all():
            return self
        origins = {name: columns[rows] for name, columns in self.origins.items()}
        return replace(self, frame=self.frame.iloc[rows], origins=origins)

    def assign(self, columns: Mapping[str, Any]) -> "Table":
        return replace(self, frame=self.frame.assign(**columns))

    def nudged(self, name: str, step: np.ndarray) -> "Table":
        """The same table, but that its terms move to first order as `name` moves by `step`."""
        return replace(self.assign({STEP: step}), memory=replace(self.memory, nudged=name))

    def column(self, name: str) -> pd.Series:
        if name not in self:
            raise unknown("column", name, self.frame.columns)
        return self.frame[self._own_name(name)]

    def select(self, outcome: str | Sequence[str] | None) -> tuple[str, ...]:
        """The columns meant by one name, by 'a,b,c', by '*' or by a list."""
        if not outcome:
            raise InputError(
                f"Name the outcome column. Choose from: {listing(self.frame.columns)}."
            )
        if outcome == "*":
            return tuple(name for name in self.frame.columns if not name.startswith(UNNAMED))
        if isinstance(outcome, str):
            outcome = [outcome] if outcome in self else [x.strip() for x in outcome.split(",")]
        if len(set(outcome)) < len(outcome):
            raise InputError(f"The outcomes {listing(outcome)} name a column twice.")
        for name in outcome:
            self.column(name)
        return tuple(outcome)

    def place(self, row: int) -> str:
        index = plain(self.frame.index[row])
        where = f"line {index} of {self.file}" if self.file else f"row {index!r}"
        ids = ", ".join(f"{name} {self.frame[name].iloc[row]}" for name in self.ids)
        return f"{where} ({ids})" if ids else where

    def refuse(self, bad: Any, name: str, problem: str) -> None:
        """Raise if any row is `bad`. In `problem`, {value} stands for the first such cell."""
        rows = np.flatnonzero(bad)
        if not len(rows):
            return
        row = int(rows[0])
        if name in self:
            problem = problem.replace("{value}", repr(plain(self.column(name).iloc[row])))
        column = self.origins[name][row] if name in self.origins else name
        others = f" {len(rows) - 1} more rows have the same problem." if len(rows) > 1 else ""
        raise InputError(f"Column {str(column)!r}, {self.place(row)}: {problem}.{others}")

    def present(self, name: str) -> pd.Series:
        column = self.column(name)
        self.refuse(column.isna(), name, "the value is missing (NaN)")
        return column

    def numbers(self, name: str, *, words: bool = False) -> np.ndarray:
        """Finite numbers. With `words`, yes and no, or true and false, count as 1 and 0."""
        column = self.present(name)
        if not pd.api.types.is_numeric_dtype(column):
            codes, cells = pd.factorize(column)
            text = [str(cell).strip().lower() for cell in cells]
            either = [cell for cell in text if "," in cell and len(marks([cell])) == 2]
            self.refuse(column.isin(either), name, _EITHER)
            cells = pd.Series([_WORDS.get(cell, cell) if words else cell for cell in text])
            column = pd.to_numeric(cells, errors="coerce").take(codes)
        values = column.to_numpy(float, na_value=np.nan)
        self.refuse(~np.isfinite(values), name, "{value} is not a finite number")
        return values

    def flags(self, name: str) -> np.ndarray:
        values = self.numbers(name, words=True)
        self.refuse((values != 0) & (values != 1), name, "{value} is not 0/1, true/false or yes/no")
        return values == 1

    def people(self, name: str | None) -> tuple[np.ndarray, list[Any]]:
        """`codes` of a column of ids. Without one, each row is a person."""
        if name in self.ids:
            return self.codes(name)
        return np.arange(len(self)), list(range(1, len(self) + 1))

    def codes(self, name: str) -> tuple[np.ndarray, list[Any]]:
        """Each row's position among the column's sorted labels, and those labels."""
        codes, found = pd.factorize(self.present(name))
        if found.dtype.kind in "iu":
            return np.argsort(np.argsort(found))[codes], np.sort(found).tolist()
        labels = sort_labels(found)
        position = {label: index for index, label in enumerate(labels)}
        return np.array([position[plain(label)] for label in found])[codes], labels
