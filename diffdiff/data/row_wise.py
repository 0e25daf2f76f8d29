"""The formulas that give a row the same terms in any shard."""

import ast
import re

import numpy as np

from diffdiff.data.covariates import Covariates
from diffdiff.errors import NeedsMemory

_FUNCTIONS = "I", "abs", "log", "log2", "log10", "exp", "exp2", "exp10", "np.clip", "np.round"


def require_row_wise(covariates: Covariates) -> None:
    """Centres, knots and ranks, or the levels of a computed factor, would be each shard's own."""
    if (formula := covariates.formula) is None:
        return
    for expression in formula.expressions:
        tree = ast.parse(re.sub(r"`[^`]*`", "name", expression).strip(), mode="eval").body
        if not (_is_categories(tree) or _is_row_wise(tree)):
            raise NeedsMemory(
                f"On an engine, `covariates` can hold columns, C(column), arithmetic, comparisons and "
                f"functions of one row such as np.log; got {expression}. Make that a column first."
            )
    for name in covariates.names:
        if covariates.times_in_c(name) and not covariates.is_only_in_c(name):
            raise NeedsMemory(
                f"On an engine, `covariates` cannot hold [{name}] both inside C() and outside. Make a copy "
                "of the column for one of the two."
            )


def _is_categories(node: ast.expr) -> bool:
    return (
        isinstance(node, ast.Call)
        and ast.unparse(node.func) == "C"
        and any(isinstance(column, ast.Name) for column in node.args[:1])
    )


def _is_row_wise(node: ast.expr) -> bool:
    match node:
        case ast.Name() | ast.Constant() | ast.Call(func=ast.Name(id="Q")):
            return True
        case ast.UnaryOp(operand=operand):
            return _is_row_wise(operand)
        case ast.BinOp(left=left, op=op, right=right):
            return not isinstance(op, ast.MatMult) and _is_row_wise(left) and _is_row_wise(right)
        case ast.Compare(left=left, ops=ops, comparators=others):
            is_search = any(isinstance(op, ast.In | ast.NotIn) for op in ops)
            return not is_search and all(map(_is_row_wise, [left, *others]))
        case ast.Call(func=function, args=arguments, keywords=[]):
            return _is_elementwise(ast.unparse(function)) and all(map(_is_row_wise, arguments))
    return False


def _is_elementwise(function: str) -> bool:
    found = getattr(np, function.removeprefix("np."), None) if function.startswith("np.") else None
    return function in _FUNCTIONS or (isinstance(found, np.ufunc) and found.signature is None)
