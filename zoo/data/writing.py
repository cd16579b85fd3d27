"""Writing tables that are safe to open in a spreadsheet."""

import os
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        is_number = cell[1:].replace(".", "", 1).isdecimal() and cell[0] in "+-"
        return cell if is_number else f"'{cell}"
    return cell


def write_csv(table: pd.DataFrame, file: str | os.PathLike[str]) -> None:
    """The index is written if it has a name."""
    table = table.reset_index(drop=not any(table.index.names), allow_duplicates=True)
    for position, kind in enumerate(table.dtypes):
        if kind == "float64":
            # Python prints the same digits as NumPy, sooner.
            table.isetitem(position, table.iloc[:, position].astype(object))
        elif not pd.api.types.is_numeric_dtype(kind):
            column = table.iloc[:, position].astype(object)
            changed = {x: _as_text(x) for x in column.unique() if _as_text(x) is not x}
            table.isetitem(position, column.replace(changed) if changed else column)
    table.rename(columns=_as_text).to_csv(file, index=False)
