"""From formulas to columns of numbers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.errors import FormulaicError

from zoo.data.panel import Panel
from zoo.data.table import Table
from zoo.errors import InputError


@dataclass(frozen=True)
class Columns:
    names: tuple[str, ...]
    values: np.ndarray  # (row, term)
    by_alternative: np.ndarray | None = None  # (alternative, term), if nothing else matters


def _variable(rows: Table, name: str, formula: str) -> Any:
    """A column for formulaic, which would take numbers with one bad cell for a factor."""
    column = rows.present(name)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float) if column.dtype.kind == "b" else column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    if name in rows.ids or re.search(rf"C\(\s*`?{re.escape(name)}(?![\w.])", formula):
        return column.array
    cells = pd.Series(column.unique()).astype(str)
    if cells.str.fullmatch(r"\W{0,2}\d[\d\s.,']*([eE][-+]?\d+)?\W{0,2}").mean() >= 0.5:
        return rows.numbers(name)
    return column.array


@contextmanager
def _reading(formula: str) -> Iterator[None]:
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error).splitlines()[0])
        raise InputError(f"Cannot read the formula {formula!r}: {reason}") from None


def variables(rows: Table, formula: str) -> list[str]:
    """The columns that the formula names."""
    with _reading(formula):
        parsed = Formula(formula)
        if not isinstance(parsed, SimpleFormula):
            raise InputError(f"The formula {formula!r} should list terms only, with no ~ or |.")
        used = {str(name) for name in parsed.required_variables}
    # formulaic takes price.bus for an attribute of price.
    dotted = {name for name in rows.frame.columns if "." in name and name in formula}
    used -= {name.split(".")[0] for name in dotted} - set(rows.frame.columns)
    return sorted(used | dotted)


def matrix(rows: Table, formula: str, *, intercept: bool) -> Columns:
    """Without `intercept`, factors are still coded against a base level."""
    columns = {name: _variable(rows, name, formula) for name in variables(rows, formula)}
    frame = pd.DataFrame(columns, index=range(len(rows)))
    with _reading(formula), np.errstate(all="ignore"):
        built = model_matrix(
            Formula(formula, _ordering="none"), frame, na_action="ignore", context={}
        )
    if not intercept:
        built = built.drop(columns="Intercept", errors="ignore")
    values = built.to_numpy(float)
    for name, column in zip(built.columns, values.T, strict=True):
        rows.refuse(~np.isfinite(column), name, "the term is not a finite number here")
    return Columns(tuple(built.columns), values)


def evaluate(panel: Panel, formula: str) -> Columns:
    """The formula's terms on every row. They are zero for the outside option."""
    inside = matrix(panel.rows.take(panel.inside), formula, intercept=False)
    if not inside.names:
        raise InputError(f"The formula {formula!r} has no terms. For constants, use `constants`.")
    values = np.zeros((len(panel.task), len(inside.names)))
    values[panel.inside] = inside.values
    return Columns(inside.names, values)


def constants(panel: Panel, base: int) -> Columns:
    dummies = np.delete(np.eye(len(panel.labels)), base, axis=1)
    names = tuple(f"asc:{label}" for code, label in enumerate(panel.labels) if code != base)
    return Columns(names, dummies[panel.alternative], dummies)


def per_alternative(panel: Panel, formula: str, base: int) -> Columns:
    """The formula's terms, with a separate coefficient for each alternative but the base."""
    if panel.outside not in (None, base):
        raise InputError("With an outside option, per-alternative terms need it as the base.")
    terms = evaluate(panel, formula)
    others = [code for code in range(len(panel.labels)) if code != base]
    names = tuple(f"{panel.labels[code]}:{term}" for code in others for term in terms.names)
    blocks = [terms.values * (panel.alternative == code)[:, None] for code in others]
    return Columns(names, np.hstack(blocks))


def person_traits(panel: Panel, formula: str) -> Columns:
    """The formula's terms, one row a person."""
    terms, rows = evaluate(panel, formula), panel.rows.take(panel.inside)
    person, values = panel.task_person[panel.task[panel.inside]], terms.values[panel.inside]
    found, first = np.unique(person, return_index=True)
    if len(found) < len(panel.people):
        lost = panel.people[np.setdiff1d(np.arange(len(panel.people)), found)[0]]
        raise InputError(f"{panel.person_name} {lost} has no available row to read traits from.")
    for name, differs in zip(terms.names, (values != values[first][person]).T, strict=True):
        rows.refuse(differs, name, "a trait in `shift` must be the same in all of a person's rows")
    return Columns(terms.names, values[first])
