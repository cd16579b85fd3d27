"""From cells of text to labels and numbers, as people write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
_GAPS = "[ '\u00a0\u202f\u2019]"


def _number(decimal: str) -> re.Pattern[str]:
    mark, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:{_GAPS}\d{{3}})+)"
    indian = rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    digits = rf"(?:{grouped}|{indian}|\d+)(?:{mark}\d*)?|{mark}\d+"
    return re.compile(rf"[-+\u2212]?(?:{digits})(?:[eE][-+]?\d+)?")


_NUMBERS = {mark: _number(mark) for mark in ".,"}


def marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks under which every one of the cells is a number."""
    cells = list(cells)
    return {mark for mark, number in _NUMBERS.items() if all(map(number.fullmatch, cells))}


def file_decimal(columns: Iterable[Iterable[str]]) -> str | None:
    """The decimal mark that the columns show, if they show one and not the other."""
    fits = [marks(cell for cell in column if cell not in MISSING) for column in columns]
    shown = {mark for found in fits if len(found) == 1 for mark in found}
    return shown.pop() if len(shown) == 1 else None


def as_labels(column: pd.Series) -> pd.Series:
    """Text, or integers where that loses nothing: 007 and 12.0 stay as written."""
    column = column.cat.remove_unused_categories()
    codes, labels = column.cat.codes.to_numpy(), column.cat.categories.astype(str).str.strip()
    if len(labels) and codes.min() >= 0 and labels.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return pd.Series(labels.astype("int64").take(codes), column.index)
    return pd.Series(labels.where(labels != "").array.take(codes, allow_fill=True), column.index)


def tidy(column: pd.Series, decimal: str | None) -> pd.Series:
    """Stripped text, or numbers. Those that could be either, such as 1,234, stay text."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    codes, found = pd.factorize(column)
    cells = pd.Series([str(cell).strip() for cell in found], dtype=object)
    cells = cells.where(~cells.isin(MISSING))
    fits = marks(cells.dropna())
    if len(fits) == 2 and (decimal or not cells.dropna().str.contains("[.,]").any()):
        fits = {decimal or "."}
    if len(fits) == 1:
        (mark,) = fits
        plain = cells.str.replace(f"{_GAPS}|[{',' if mark == '.' else '.'}]", "", regex=True)
        cells = pd.to_numeric(plain.str.replace(mark, ".").str.replace("\u2212", "-"))
    values = cells.reindex(codes) if codes.min() < 0 else cells.iloc[codes]
    return pd.Series(np.asarray(values), column.index).infer_objects()
