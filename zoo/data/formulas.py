"""From formulas to columns of numbers."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError

from zoo.data import safety
from zoo.data.panel import Panel
from zoo.data.slopes import slopes
from zoo.data.table import STEP, Table
from zoo.errors import InputError, listing, unknown
from zoo.limits import require_memory, require_within

# Outside quotes: a name in backticks, or a bare one that is no function, attribute or keyword.
_WORD = r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])([^\W\d]\w*)(?![\w.]|\s*(?:\(|=[^=]))"""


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


def _with_backticks(rows: Table, formula: str) -> str:
    """Around each column name that has a space, outside quotes and backticks."""
    spaced = [name for name in rows.frame.columns if re.fullmatch(r"\w[\w.]*( [\w.]+)+", name)]
    if not spaced:
        return formula
    names = "|".join(map(re.escape, sorted(spaced, key=len, reverse=True)))
    pattern = rf"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])({names})(?![\w.])"""
    return re.sub(pattern, lambda m: f"`{m[1]}`" if m[1] else m[0], formula, flags=re.IGNORECASE)


def variables(rows: Table, formula: str) -> list[str]:
    """The columns that the formula names."""
    with _reading(formula):
        parsed = Formula(_with_backticks(rows, formula))
        if not isinstance(parsed, SimpleFormula):
            raise InputError(f"The formula {formula!r} should list terms only, with no ~ or |.")
        if not rows.memory.trusted:
            safety.refuse_unsafe(parsed, rows.frame.columns)
        used = {str(name) for name in parsed.required_variables}
    # formulaic overlooks what is inside a stateful transform, such as scale(price).
    for factor in (factor for term in parsed for factor in term.factors):
        words = re.findall(_WORD, factor.expr) if "(" in factor.expr else []
        used |= {name for pair in words for name in pair if name and name in rows}
    # formulaic takes price.bus for an attribute of price.
    dotted = {name for name in re.findall(r"[^\W\d]\w*(?:\.\w+)+", formula) if name in rows}
    used -= {name.split(".")[0] for name in dotted} - set(rows.frame.columns)
    return sorted(used | dotted)


def _encode(rows: Table, formula: str, frame: pd.DataFrame) -> pd.DataFrame:
    if rows.memory.training:
        levels = sum(x.nunique() if x.dtype.kind not in "biuf" else 1 for _, x in frame.items())
        advice = "Use fewer rows or terms: a column of text takes one term for each of its values."
        require_memory({advice: 32.0 * levels * len(frame)})
        parsed = Formula(_with_backticks(rows, formula), _ordering="none")
        built = model_matrix(parsed, frame, na_action="ignore", context={})
        rows.memory.recall(formula, lambda: built.model_spec)
        return built
    spec = rows.memory.kept[formula]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame)
    except DataMismatchWarning as mismatch:
        unseen = re.search(r"\{(.*)\}", str(mismatch))
        seen = [x for _, state in spec.encoder_state.values() for x in state.get("categories", ())]
        raise InputError(
            f"The terms {formula!r} meet a level that the fit never saw: {unseen and unseen[1]}. "
            f"It saw: {listing(seen, 30)}."
        ) from None


def matrix(rows: Table, formula: str, *, intercept: bool) -> Columns:
    """Without `intercept`, factors are still coded against a base level."""
    columns = {name: _variable(rows, name, formula) for name in variables(rows, formula)}
    frame = pd.DataFrame(columns, index=range(len(rows)))
    with _reading(formula), np.errstate(all="ignore"):
        built = _encode(rows, formula, frame)
        if (name := rows.memory.nudged) in columns:
            step = rows.frame[STEP].to_numpy()
            built = pd.DataFrame(built) + slopes(rows.memory.kept[formula], frame, name, step)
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


def dummies(panel: Panel, base: int | None) -> Columns:
    """A column for each fitted alternative but the base."""
    if (panel.parents < 0).any():
        raise unknown(
            "alternative", panel.labels[panel.parents.argmin()], panel.labels[: panel.fitted]
        )
    codes = [code for code in range(panel.fitted) if code != base]
    require_within("terms", len(codes))
    require_memory(
        {"Use fewer constants: they take a number a row each.": 32.0 * len(codes) * len(panel.task)}
    )
    ones = (panel.parents[:, None] == codes).astype(float)
    return Columns(tuple(panel.labels[code] for code in codes), ones[panel.alternative], ones)


def constants(panel: Panel, base: int | None) -> Columns:
    ones = dummies(panel, base)
    return replace(ones, names=tuple(f"asc:{label}" for label in ones.names))


def per_alternative(panel: Panel, formula: str, base: int | None) -> Columns:
    """The formula's terms, with a separate coefficient for each alternative but the base."""
    if panel.outside not in (None, base):
        raise InputError("With an outside option, per-alternative terms need it as the base.")
    terms, ones = evaluate(panel, formula), dummies(panel, base)
    names = tuple(f"{label}:{term}" for label in ones.names for term in terms.names)
    return Columns(names, np.hstack([terms.values * dummy[:, None] for dummy in ones.values.T]))


def task_means(panel: Panel, formula: str) -> Columns:
    """The formula's terms averaged over each task's alternatives, one row a task."""
    terms = evaluate(panel, formula)
    sizes = np.maximum(panel.by_task(panel.alternative != panel.outside), 1)
    return Columns(terms.names, np.column_stack([panel.by_task(x) / sizes for x in terms.values.T]))


def person_traits(panel: Panel, formula: str) -> Columns:
    """The formula's terms, one row a person."""
    terms, rows = evaluate(panel, formula), panel.rows.take(panel.inside)
    person, values = panel.task_person[panel.task[panel.inside]], terms.values[panel.inside]
    found, first = np.unique(person, return_index=True)
    if len(found) < len(panel.people):
        lost = panel.people[np.setdiff1d(np.arange(len(panel.people)), found)[0]]
        raise InputError(f"{panel.person_name} {lost} has no available row to read traits from.")
    for name, differs in zip(terms.names, (values != values[first][person]).T, strict=True):
        rows.refuse(differs, name, "a person's trait must be the same in all of a person's rows")
    return Columns(terms.names, values[first])
