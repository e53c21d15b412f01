"""Arithmetic in `x`, read from a file. It is parsed and walked, never run as Python."""

import ast
import warnings

import numpy as np

from bms.native import Floats

MAX_CHARS = 10_000
MAX_DEPTH = 200

_BINARY = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_UNARY = {ast.UAdd: np.positive, ast.USub: np.negative}
_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "tanh", "cosh", "sinh", "log", "sqrt", "abs")}


def evaluate(text: str, x: Floats) -> Floats:
    """Raises ValueError for anything but arithmetic. All numbers are doubles, so no power can take long."""
    if len(text) > MAX_CHARS:
        raise ValueError(f"the expression is longer than {MAX_CHARS:,} characters; give a table instead")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()), mode="eval")
        with np.errstate(all="ignore"):
            return _value(tree.body, x, 0) + np.zeros_like(x)
    except SyntaxError as error:
        raise ValueError(f"not an expression in x ({error.msg}); correct it") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError("the expression is nested too deeply or holds too large a number; simplify it") from None


def _value(node: ast.expr, x: Floats, depth: int) -> Floats | float:
    if depth > MAX_DEPTH:
        raise RecursionError
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id="x"):
            return x
        case ast.UnaryOp(op, operand) if type(op) in _UNARY:
            return _UNARY[type(op)](_value(operand, x, depth + 1))
        case ast.BinOp(left, op, right) if type(op) in _BINARY:
            return _BINARY[type(op)](_value(left, x, depth + 1), _value(right, x, depth + 1))
        case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, x, depth + 1))
    raise ValueError(
        f"{ast.unparse(node)[:40]!r} is not allowed; use numbers, x, + - * / ** and {', '.join(_FUNCTIONS)}"
    )
