"""A function's code and the names that it uses, without comments, line numbers or file names."""

import ast
import contextlib
import dis
import inspect
import textwrap
import types
from collections.abc import Iterator


def bytecode_of(code: types.CodeType) -> object:
    def argument(step: dis.Instruction) -> object:
        return sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return arguments, [(step.opname, argument(step)) for step in _instructions(code)]


def source_of(code: types.CodeType) -> object:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code))))
    except (OSError, SyntaxError, TypeError):
        return bytecode_of(code)


def names_in(code: types.CodeType, *operations: str) -> set[str]:
    return {step.argval for step in _instructions(code) if step.opname in operations}


def closure_of(function: types.FunctionType) -> dict[str, object]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            cells[name] = cell.cell_contents
    return cells


def globals_of(function: types.FunctionType) -> dict[str, object]:
    loaded = names_in(function.__code__, "LOAD_GLOBAL", "LOAD_NAME")
    return {name: function.__globals__[name] for name in loaded & function.__globals__.keys()}


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        else:
            yield step
