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

Python runs a formula once, while its kernel is compiled, on the stand-ins of `formulas.py`. So it may
use lists, classes and loops of fixed length, which all cost nothing later, but no `if` on a number
from the kernel. It compiles far sooner than a function of Numba's, and its lanes are sure to be
vector instructions. It may return lanes, or tuples of them, which the kernel keeps in registers and
hands to the next formula.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import from_dtype
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numba.np.numpy_support import as_dtype
from numpy.lib.mixins import NDArrayOperatorsMixin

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


# Stand-ins for numbers and arrays, which turn NumPy's operations into processor instructions.
#
# `formulas.py` calls a formula once with these, while a kernel is being compiled. Nothing is
# computed then. Each operation only appends its instruction, in LLVM's language, to the kernel.

# The float32 values in the widest vector register. Narrower processors use several registers.
LANES = 16

# LLVM's instruction for each operation: on floats, on signed integers and on unsigned ones.
_ARITHMETIC: dict[np.ufunc, tuple[str, str, str]] = {
    np.add: ("fadd", "add", "add"),
    np.subtract: ("fsub", "sub", "sub"),
    np.multiply: ("fmul", "mul", "mul"),
    np.divide: ("fdiv", "", ""),
    np.bitwise_and: ("", "and_", "and_"),
    np.bitwise_or: ("", "or_", "or_"),
    np.bitwise_xor: ("", "xor", "xor"),
    np.left_shift: ("", "shl", "shl"),
    np.right_shift: ("", "ashr", "lshr"),
}
_COMPARISONS: dict[np.ufunc, str] = {
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.equal: "==",
}
_FLOAT_FUNCTIONS: dict[np.ufunc, str] = {
    np.absolute: "fabs",
    np.floor: "floor",
    np.rint: "rint",
    np.sqrt: "sqrt",
}
# The name of the function into which a formula is traced just for its type. It can raise nothing.
TRIAL_RUN = "trial_run"
_INDEX = ir.IntType(32)


def llvm_type(dtype: np.dtype, n_lanes: int = 0) -> Any:
    if dtype.kind == "f":
        element = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        element = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return ir.VectorType(element, n_lanes) if n_lanes else element


def _suffix(dtype: np.dtype, n_lanes: int) -> str:
    """How LLVM spells a type in the names of its functions."""
    element = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return f"v{n_lanes}{element}" if n_lanes else element


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments)


class Value(NDArrayOperatorsMixin):
    """One number, or lanes of them. It follows NumPy's rules for types and broadcasting.

    Attributes:
        n_lanes: usually `LANES`, and 0 for a single number.
    """

    def __init__(self, builder: Any, code: Any, dtype: Any) -> None:
        self.builder = builder
        self.code = code
        self.dtype = np.dtype(dtype)
        self.n_lanes = code.type.count if isinstance(code.type, ir.VectorType) else 0

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a kernel's numbers; use numpy.where")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **_: Any) -> Any:
        builder = self.builder
        if function in (np.minimum, np.maximum):
            left, right = inputs
            return np.where(left < right if function is np.minimum else left > right, left, right)

        operands = matched(builder, inputs)
        codes = [operand.code for operand in operands]
        dtype = operands[0].dtype
        kind = "fiub".index(dtype.kind)
        if function in _COMPARISONS:
            compare = (builder.fcmp_ordered, builder.icmp_signed, builder.icmp_unsigned)[kind]
            return Value(builder, compare(_COMPARISONS[function], *codes), bool)
        if function is np.negative:
            return Value(builder, builder.fneg(*codes), dtype) if kind == 0 else 0 - self
        if function in _FLOAT_FUNCTIONS and kind == 0:
            name = f"{_FLOAT_FUNCTIONS[function]}.{_suffix(dtype, self.n_lanes)}"
            return Value(builder, _call(builder, name, codes[0].type, *codes), dtype)
        if function in _ARITHMETIC and (instruction := _ARITHMETIC[function][min(kind, 2)]):
            # With "contract", a product and a sum may be fused into one instruction.
            flags = ["contract"] if kind == 0 else []
            return Value(builder, getattr(builder, instruction)(*codes, flags=flags), dtype)
        raise TypeError(f"a formula cannot apply numpy.{function.__name__} to {dtype}")

    def __array_function__(self, function: Callable[..., Any], _: Any, given: Any, __: Any) -> Any:
        if function is not np.where:
            raise TypeError(f"a formula cannot call numpy.{function.__name__}")
        condition, *choices = given
        if_true, if_false = matched(self.builder, choices, condition.n_lanes)
        chosen = self.builder.select(condition.code, if_true.code, if_false.code)
        return Value(self.builder, chosen, if_true.dtype)

    def astype(self, dtype: Any) -> "Value":
        old = self.dtype
        new = np.dtype(dtype)
        if old.kind == new.kind == "f":
            convert = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            convert = "sitofp" if old.kind == "i" else "uitofp"
        elif old.kind == "f":
            convert = "fptosi"
        elif new.itemsize < old.itemsize:
            convert = "trunc"
        else:
            convert = "sext" if old.kind == "i" else "zext"
        code = getattr(self.builder, convert)(self.code, llvm_type(new, self.n_lanes))
        return Value(self.builder, code, new)

    def view(self, dtype: Any) -> "Value":
        """The same bits as another type of the same size."""
        code = self.builder.bitcast(self.code, llvm_type(np.dtype(dtype), self.n_lanes))
        return Value(self.builder, code, dtype)

    def broadcast(self, n_lanes: int) -> "Value":
        if self.n_lanes == n_lanes:
            return self
        if self.n_lanes:
            raise TypeError(f"a formula cannot use {self.n_lanes} lanes in place of {n_lanes}")
        empty = ir.Constant(llvm_type(self.dtype, n_lanes), None)
        first = Value(
            self.builder, self.builder.insert_element(empty, self.code, _INDEX(0)), self.dtype
        )
        return first.shuffled_with(first, [0] * n_lanes)

    def shuffled_with(self, other: "Value", places: Sequence[int]) -> "Value":
        """`numpy.concatenate([self, other])[places]`."""
        mask = ir.Constant(ir.VectorType(_INDEX, len(places)), [int(place) for place in places])
        code = self.builder.shuffle_vector(self.code, other.code, mask)
        return Value(self.builder, code, self.dtype)

    def first_lane(self) -> "Value":
        return Value(self.builder, self.builder.extract_element(self.code, _INDEX(0)), self.dtype)


def constant(builder: Any, number: Any, dtype: Any) -> Value:
    """A number, or an array with one for each lane."""
    array = np.asarray(number).astype(dtype)
    code = ir.Constant(llvm_type(array.dtype, array.size if array.ndim else 0), array.tolist())
    return Value(builder, code, dtype)


def matched(builder: Any, inputs: Sequence[Any], n_lanes: int = 0) -> list[Value]:
    """The inputs in one type, and in lanes if any is. Python's numbers take the others' type."""
    typed = [each.dtype for each in inputs if not isinstance(each, int | float)]
    dtype = np.result_type(*(typed or inputs))
    if dtype.kind != "f" and any(isinstance(each, float) for each in inputs):
        dtype = np.dtype(float)
    values = [
        each.astype(dtype) if isinstance(each, Value) else constant(builder, each, dtype)
        for each in inputs
    ]
    n_lanes = max(n_lanes, *(value.n_lanes for value in values))
    return [value.broadcast(n_lanes) for value in values]


class Span(NamedTuple):
    """`n_lanes` places along an array's last axis. Those from `stop` on are not touched."""

    start: Any
    stop: Any = None
    n_lanes: int = LANES


@dataclass(frozen=True)
class Memory:
    """A contiguous array. Its last index may be a `Span`, and none may be negative.

    Without that last index, it is the first `LANES` places that are meant.
    """

    context: Any
    builder: Any
    data: Any
    shape: tuple[Value, ...]
    dtype: np.dtype

    def __getitem__(self, index: Any) -> Value:
        builder = self.builder
        pointer, n_lanes, mask = self._locate(index)
        if mask is None:
            code = builder.load(pointer, align=self.dtype.itemsize)
        else:
            zeros = ir.Constant(llvm_type(self.dtype, n_lanes), None)
            name = f"masked.load.{_suffix(self.dtype, n_lanes)}.p0"
            code = _call(builder, name, zeros.type, pointer, _INDEX(1), mask, zeros)
        return Value(builder, code, self.dtype)

    def __setitem__(self, index: Any, given: Any) -> None:
        builder = self.builder
        pointer, n_lanes, mask = self._locate(index)
        value = given if isinstance(given, Value) else constant(builder, given, self.dtype)
        value = value.astype(self.dtype)
        code = value.broadcast(n_lanes).code
        if mask is None:
            builder.store(code, pointer, align=self.dtype.itemsize)
            return
        # Without AVX-512 a store through a mask is slow, and only the end of a row needs one.
        is_whole = builder.extract_element(mask, _INDEX(n_lanes - 1))
        with builder.if_else(is_whole, likely=True) as (whole, in_part):
            with whole:
                builder.store(code, pointer, align=self.dtype.itemsize)
            with in_part:
                name = f"masked.store.{_suffix(self.dtype, n_lanes)}.p0"
                _call(builder, name, ir.VoidType(), code, pointer, _INDEX(1), mask)

    def prefetch(self, *index: Any) -> None:
        """Start to fetch this place into the cache. It may lie outside the array."""
        pointer = self.builder.bitcast(self._address(self._places(index)), cgutils.voidptr_t)
        to_read, to_keep, as_data = _INDEX(0), _INDEX(3), _INDEX(1)
        _call(self.builder, "prefetch.p0", ir.VoidType(), pointer, to_read, to_keep, as_data)

    def _places(self, indices: Sequence[Any]) -> list[Value]:
        return [matched(self.builder, [index])[0].astype(np.int64) for index in indices]

    def _address(self, places: list[Value]) -> Any:
        offset = places[0]
        for place, extent in zip(places[1:], self.shape[1:], strict=True):
            offset = offset * extent + place
        return self.builder.gep(self.data, [offset.code])

    def _locate(self, index: Any) -> tuple[Any, int, Any]:
        """The address of an index, its number of lanes, and which of those count if not all."""
        builder = self.builder
        indices = list(index) if type(index) is tuple else [index]
        if len(indices) == len(self.shape) - 1:
            indices.append(Span(0))
        last = indices[-1]
        start, stop, n_lanes = last if isinstance(last, Span) else Span(last, n_lanes=0)
        indices[-1] = start
        places = self._places(indices)
        pointer_type = llvm_type(self.dtype, n_lanes).as_pointer()
        pointer = builder.bitcast(self._address(places), pointer_type)

        n_used: Any = max(n_lanes, 1)
        mask = None
        if stop is not None:
            n_used = np.minimum(stop - places[-1], n_lanes)
            mask = (np.arange(n_lanes, dtype=np.int32) < n_used.astype(np.int32)).code
        if self.context.enable_boundscheck and self.builder.function.name != TRIAL_RUN:
            self._check_bounds(places, n_used)
        return pointer, n_lanes, mask

    def _check_bounds(self, places: list[Any], n_used: Any) -> None:
        """With NUMBA_BOUNDSCHECK=1, an index outside the array raises an IndexError."""
        last = places[-1] + n_used - 1
        is_read = last >= places[-1]
        for place, extent in zip([*places, last], [*self.shape, self.shape[-1]], strict=True):
            checked: Any = np.where(is_read, place, 0)
            cgutils.do_boundscheck(self.context, self.builder, checked.code, extent.code)
