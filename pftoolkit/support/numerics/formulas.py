"""Formulas: plain NumPy arithmetic that kernels can call, on numbers or on whole vector lanes.

A kernel holds the loops, and a formula holds what is done in one turn of them:

    @formula
    def _add_row(total, table, row, i):
        total[lanes_from(i)] += 2 * table[row, lanes_from(i)]

    @lean_kernel
    def add_rows(total, table):
        for row in range(table.shape[0]):
            for i in range(0, total.size, LANES):
                _add_row(total, table, row, i)

Python runs a formula once, while its kernel is compiled, on the stand-ins of `traced.py`. So it may
use lists, classes and loops of fixed length, which all cost nothing later, but no `if` on a number
from the kernel. It compiles far sooner than a function of Numba's, and its lanes are sure to be
vector instructions. It may return lanes, or tuples of them, which the kernel keeps in registers and
hands to the next formula.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import from_dtype
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numba.np.numpy_support import as_dtype

from pftoolkit.support.numerics.traced import TRIAL_RUN, Memory, Value, llvm_type, matched

Function = TypeVar("Function", bound=Callable[..., Any])


class _LanesType(types.Type):
    """What Numba knows of the lanes that a kernel carries from one formula to the next."""

    def __init__(self, dtype: np.dtype, n_lanes: int) -> None:
        self.element = dtype
        self.n_lanes = n_lanes
        super().__init__(f"lanes({dtype}, {n_lanes})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, llvm_type(lanes.element, lanes.n_lanes))


def formula(function: Function) -> Function:
    """Let kernels call `function` with positional arguments. Python can still call it too.

    A whole number that is written out in the kernel, or is a global, reaches it as Python's own.
    """

    def emit(context: Any, builder: Any, kinds: Any, codes: Any) -> tuple[Any, Any]:
        """Append the formula's instructions. Returns the type of its result, and that result."""
        given = [_stand_in(context, builder, *each) for each in zip(kinds, codes, strict=True)]
        return _for_numba(context, builder, function(*given))

    @cache
    def result_type(kinds: tuple[Any, ...]) -> Any:
        """Found by a trial run, whose instructions are thrown away."""
        if inspect.signature(function).return_annotation in (None, "None"):
            return types.none  # which spares the time of that run
        context = cpu_target.target_context
        signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(x) for x in kinds])
        trial = ir.Function(ir.Module(), signature, TRIAL_RUN)
        kind, _ = emit(context, ir.IRBuilder(trial.append_basic_block()), kinds, trial.args)
        return kind

    class Typing(AbstractTemplate):
        key = function
        prefer_literal = True

        def generic(self, kinds: tuple[Any, ...], _: Any) -> Any:
            return result_type(kinds)(*kinds)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        _, code = emit(context, builder, signature.args, codes)
        return code

    return function


def _stand_in(context: Any, builder: Any, kind: Any, code: Any) -> Any:
    """What a formula is given for one argument of a kernel."""
    if isinstance(kind, types.IntegerLiteral):
        return kind.literal_value
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        codes = cgutils.unpack_tuple(builder, code, len(members))
        items = [_stand_in(context, builder, *each) for each in zip(members, codes, strict=True)]
        is_named = isinstance(kind, types.BaseNamedTuple)
        return members.instance_class(*items) if is_named else tuple(items)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError(f"a formula needs contiguous arrays, got {kind}")
        array = context.make_array(kind)(context, builder, code)
        extents = cgutils.unpack_tuple(builder, array.shape, kind.ndim)
        shape = tuple(Value(builder, extent, np.int64) for extent in extents)
        return Memory(context, builder, array.data, shape, as_dtype(kind.dtype))
    return Value(builder, code, kind.element if isinstance(kind, _LanesType) else as_dtype(kind))


def _for_numba(context: Any, builder: Any, result: Any) -> tuple[Any, Any]:
    """The type and the code of what a formula returned. Any sequence becomes a tuple."""
    if result is None:
        return types.none, context.get_dummy_value()
    if isinstance(result, tuple | list):
        kinds, codes = zip(*(_for_numba(context, builder, item) for item in result), strict=True)
        kind = types.BaseTuple.from_types(
            kinds, type(result) if hasattr(result, "_fields") else None
        )
        return kind, context.make_tuple(builder, kind, codes)
    (value,) = matched(builder, [result])
    if value.n_lanes:
        return _LanesType(value.dtype, value.n_lanes), value.code
    return from_dtype(value.dtype), value.code
