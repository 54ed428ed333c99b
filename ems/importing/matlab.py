"""The little of MATLAB that MATPOWER cases use: matrices, and arithmetic on their columns."""

import ast
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ems.errors import InputError, Problem

_COLUMNS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
)
COLUMN = {name: index for table in _COLUMNS for index, name in enumerate(table.split())}
"""MATPOWER's names for the columns of its tables, counted from 0."""

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
_HARMLESS = re.compile(r"function\b.*|end|return|define_constants|\[.*\]\s*=\s*idx_\w+(\(\))?", re.DOTALL)
_TOKEN = re.compile(r"'[^'\n]*'|%[^\n]*|\.\.\.[^\n]*\n|[\[\]{}();\n]|[^'%.\[\]{}();\n]+|.")


def run_case(text: str, path: Path) -> dict[str, Any]:
    """The fields of `mpc` at the end of the file. A statement that is not understood is an error."""
    values: dict[str, Any] = {name: index + 1 for name, index in COLUMN.items()} | {
        "pi": np.pi,
        "Inf": np.inf,
    }
    for line, statement in _statements(text):
        if _HARMLESS.fullmatch(statement):
            continue
        try:
            with np.errstate(all="ignore"):
                _assign(statement, values)
        except (LookupError, MemoryError, SyntaxError, TypeError, ValueError):
            message = (
                f"cannot follow {statement.splitlines()[0][:60]!r}; write the case out with savecase first"
            )
            raise InputError(Problem(message, path, line)) from None
    return {name.removeprefix("mpc."): value for name, value in values.items() if name.startswith("mpc.")}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda block: "\n" * block[0].count("\n"), text)
    line, first, depth = 1, 1, 0
    pieces: list[str] = []
    for token in _TOKEN.findall(text + "\n"):
        depth += (token in "[{(") - (token in "]})")
        if token in ";\n" and not depth:
            if statement := "".join(pieces).strip():
                yield first, statement
            pieces, first = [], line + (token == "\n")
        elif not token.startswith("%"):
            pieces.append(" " if token.startswith("...") else token)
        line += token.count("\n")
    if pieces:
        yield first, "".join(pieces).strip()


def _assign(statement: str, values: dict[str, Any]) -> None:
    target, source = (part.strip() for part in statement.split("=", 1))
    if source.startswith(("'", "{")):
        value: Any = source
    elif source.startswith("[") and source.endswith("]"):
        rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", source[1:-1]))
        value = np.array([[_cell(cell, values) for cell in row] for row in rows if row], dtype=float, ndmin=2)
    else:
        value = _value(_parse(source), values)
    place = _parse(target)
    if isinstance(place, ast.Call):
        values[ast.unparse(place.func)][_indices(place, values)] = value
    elif isinstance(place, ast.Name | ast.Attribute):
        values[ast.unparse(place)] = value.copy() if isinstance(value, np.ndarray) else value
    else:
        raise SyntaxError(target)


def _cell(text: str, values: dict[str, Any]) -> Any:
    try:
        return float(text)
    except ValueError:
        return _value(_parse(text), values)


def _parse(source: str) -> ast.expr:
    source = re.sub(r"\[([\w\s,]+)\]", lambda row: f"[{','.join(row[1].replace(',', ' ').split())}]", source)
    source = re.sub(r"\.([*/^])", r"\1", source).replace("^", "**").replace("(:", "(...")
    return ast.parse(source, mode="eval").body


def _indices(call: ast.Call, values: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(
        slice(None) if ast.unparse(each) == "..." else np.asarray(_value(each, values)).astype(int) - 1
        for each in call.args
    )


def _value(node: ast.expr, values: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name() | ast.Attribute():
            return values[ast.unparse(node)]
        case ast.List(elts=items):
            return np.array([_value(item, values) for item in items])
        case ast.UnaryOp(op=operator, operand=operand):
            return _OPERATORS[type(operator)](_value(operand, values))
        case ast.BinOp(left=left, op=operator, right=right):
            return _OPERATORS[type(operator)](_value(left, values), _value(right, values))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, values))
        case ast.Call(func=table):
            return _value(table, values)[_indices(node, values)]
    raise SyntaxError(ast.unparse(node))
