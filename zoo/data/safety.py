"""The part of Python that a formula from a saved run may use."""

import ast
import re
from collections.abc import Collection

from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from zoo.errors import InputError, listing

_NUMPY = ("abs", "clip", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sqrt")
_CONTRASTS = ("diff", "helmert", "poly", "sum", "treatment")
SAFE_CALLS = (
    *("C", "I", "abs", "bs", "center", "cr", "exp", "log", "log10", "log2", "poly", "scale"),
    *("standardize", "Treatment", "np.where"),
    *(f"np.{name}" for name in _NUMPY),
    *(f"contr.{name}" for name in _CONTRASTS),
)
_PLAIN = (
    *(ast.Expression, ast.Constant, ast.Name, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _is_safe(node: ast.AST, columns: Collection[str]) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in SAFE_CALLS
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in SAFE_CALLS
    # A column called np would turn np.clip into a method of the data.
    return isinstance(node, _PLAIN) and not {"np", "contr"} & {*columns}


def refuse_unsafe(formula: SimpleFormula, columns: Collection[str]) -> None:
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method is not Factor.EvalMethod.PYTHON:
            continue
        # Backticks inside quotes would hide code from this check, but not from Python.
        quoted = re.findall(r"`([^`]*)`", factor.expr)
        tree = ast.parse(re.sub(r"`[^`]*`", "x", factor.expr).strip(), mode="eval")
        hides_code = any(name not in columns or re.search("['\"\\\\#]", name) for name in quoted)
        if hides_code or not all(_is_safe(node, columns) for node in ast.walk(tree)):
            raise InputError(
                f"The saved term {factor.expr!r} was not run: a saved formula may use only "
                f"arithmetic, comparisons and {listing(SAFE_CALLS, 40)}. If you trust it, pass "
                "the model yourself: zoo.load(folder, model=...)."
            )
