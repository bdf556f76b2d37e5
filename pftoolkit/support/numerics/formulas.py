"""Formulas: NumPy arithmetic that a kernel calls on single numbers, or on whole vector lanes.

Write a plain Numba loop first. A formula is for the few kernels that it makes clearly faster, which
`traced_kernels.py` times. The kernel holds the loops, and a formula what is done in one turn:

    @formula
    def _add_row(total, table, row, i):
        total[lanes_from(i)] += 2 * table[row, lanes_from(i)]

    @lean_kernel
    def add_rows(total, table):
        for row in range(table.shape[0]):
            for i in range(0, total.size, LANES):
                _add_row(total, table, row, i)

Python runs a formula while its kernel is compiled, on stand-ins that compute nothing and append a
processor instruction for each operation. So it may use lists, classes and loops of fixed length,
but no `if` on a number from the kernel. It may return lanes, or tuples of them, which the kernel
keeps in registers and hands to the next formula.

A formula may use `numpy.where`, `astype`, `view`, the functions in `_KNOWN` and their operators.
They give NumPy's types and values, except in the last digit: a product and a sum may be fused. An
array takes one whole number for each axis, or `lanes_from` for its last, and what is read is a
copy. Anything else raises a `FormulaError`. As in Numba, an index beyond the array is caught only
with NUMBA_BOUNDSCHECK=1.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from types import TracebackType
from typing import Any, NoReturn, TypeVar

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

# The float32 values in the widest vector register. Narrower processors use several registers.
LANES = 16

# LLVM's instruction for each operation: on floats, signed integers, unsigned ones and booleans.
_ARITHMETIC: dict[np.ufunc, tuple[str, str, str, str]] = {
    np.add: ("fadd", "add", "add", "or_"),
    np.subtract: ("fsub", "sub", "sub", ""),
    np.multiply: ("fmul", "mul", "mul", "and_"),
    np.divide: ("fdiv", "", "", ""),
    np.bitwise_and: ("", "and_", "and_", "and_"),
    np.bitwise_or: ("", "or_", "or_", "or_"),
    np.bitwise_xor: ("", "xor", "xor", "xor"),
    np.left_shift: ("", "shl", "shl", ""),
    np.right_shift: ("", "ashr", "lshr", ""),
}
_COMPARISONS: dict[np.ufunc, str] = {
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.equal: "==",
    np.not_equal: "!=",
}
# The last three go to the C library one lane at a time. `polynomials.py` has faster ones.
_FLOAT_FUNCTIONS: dict[np.ufunc, str] = {
    np.absolute: "fabs",
    np.floor: "floor",
    np.rint: "rint",
    np.sqrt: "sqrt",
    np.exp: "exp",
    np.log: "log",
    np.power: "pow",
}
_KNOWN = {*_ARITHMETIC, *_COMPARISONS, *_FLOAT_FUNCTIONS, np.negative, np.minimum, np.maximum}
# The name of the function into which a formula is traced just for its type. It can raise nothing.
_TRIAL_RUN = "trial_run"
_INDEX = ir.IntType(32)


class FormulaError(TypeError):
    """A formula does something that cannot be traced. `own_lines` is the traceback within it."""

    own_lines: TracebackType | None = None


def _refuse(what: str, remedy: str = "do that in the kernel, and pass the result in") -> NoReturn:
    raise FormulaError(f"a formula cannot {what}; {remedy}")


def formula(function: Function) -> Function:
    """Let kernels call `function`, with positional arguments.

    A whole number that is written out in the kernel, or is a global, reaches it as Python's own.
    Python can still call it on NumPy's arrays, if it does not work on lanes.
    """

    def emit(context: Any, builder: Any, kinds: Any, codes: Any) -> tuple[Any, Any]:
        """Append the formula's instructions. Returns the type of its result, and that result."""
        try:
            given = [_stand_in(context, builder, *each) for each in zip(kinds, codes, strict=True)]
            return _for_numba(context, builder, function(*given))
        except FormulaError as error:
            error.own_lines = error.__traceback__
            raise

    @cache
    def result_type(kinds: tuple[Any, ...]) -> Any:
        """Found by a trial run, whose instructions are thrown away."""
        if inspect.signature(function).return_annotation in (None, "None"):
            return types.none  # which spares the time of that run
        context = cpu_target.target_context
        signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(x) for x in kinds])
        trial = ir.Function(ir.Module(), signature, _TRIAL_RUN)
        kind, _ = emit(context, ir.IRBuilder(trial.append_basic_block()), kinds, trial.args)
        return kind

    class Typing(AbstractTemplate):
        key = function
        prefer_literal = True

        def generic(self, kinds: tuple[Any, ...], by_name: Any) -> Any:
            if by_name:
                _refuse("take arguments by name", "pass them in their order")
            return result_type(kinds)(*kinds)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        _, code = emit(context, builder, signature.args, codes)
        return code

    return function


class _LanesType(types.Type):
    """What Numba knows of the lanes that a kernel carries from one formula to the next."""

    def __init__(self, dtype: np.dtype, n_lanes: int) -> None:
        self.element = dtype
        self.n_lanes = n_lanes
        super().__init__(f"lanes({dtype}, {n_lanes})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, _llvm_type(lanes.element, lanes.n_lanes))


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
            _refuse(f"take an {kind}", "pass numpy.ascontiguousarray of it")
        if not isinstance(kind.dtype, types.Integer | types.Float):
            _refuse(f"take an {kind}", "pass a view of it as integers or floats")
        array = context.make_array(kind)(context, builder, code)
        extents = cgutils.unpack_tuple(builder, array.shape, kind.ndim)
        shape = tuple(Value(builder, extent, np.int64) for extent in extents)
        return Memory(context, builder, array.data, shape, as_dtype(kind.dtype), kind.mutable)
    if isinstance(kind, _LanesType):
        return Value(builder, code, kind.element)
    if not isinstance(kind, types.Integer | types.Float | types.Boolean):
        _refuse(f"take a {kind}", "pass real numbers, arrays, lanes or tuples of those")
    return Value(builder, code, as_dtype(kind))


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
    (value,) = _matched(builder, [result])
    if value.n_lanes:
        return _LanesType(value.dtype, value.n_lanes), value.code
    return from_dtype(value.dtype), value.code


# The stand-ins for numbers and for arrays.


def _llvm_type(dtype: np.dtype, n_lanes: int = 0) -> Any:
    if dtype.kind in "iub":
        element = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    elif dtype in (np.float32, np.float64):
        element = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        _refuse(f"work in {dtype}", "use float32 or float64, or a `Complex` of those")
    return ir.VectorType(element, n_lanes) if n_lanes else element


def _suffix(dtype: np.dtype, n_lanes: int) -> str:
    """How LLVM spells a type in the names of its functions."""
    element = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return f"v{n_lanes}{element}" if n_lanes else element


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments)


def _in_place(function: np.ufunc) -> Callable[["Value", Any], Any]:
    """As in NumPy, `+=` changes an array, but makes a new number."""
    return lambda self, other: function(self, other, out=self if self.n_lanes else None)


class Value(NDArrayOperatorsMixin):
    """One number, or lanes of them.

    Attributes:
        n_lanes: usually `LANES`, and 0 for a single number.
    """

    def __init__(self, builder: Any, code: Any, dtype: Any) -> None:
        self.builder = builder
        self.code = code
        self.dtype = np.dtype(dtype)
        self.n_lanes = code.type.count if isinstance(code.type, ir.VectorType) else 0

    __iadd__ = _in_place(np.add)
    __isub__ = _in_place(np.subtract)
    __imul__ = _in_place(np.multiply)
    __itruediv__ = _in_place(np.divide)

    def __bool__(self) -> bool:
        _refuse("branch on a kernel's numbers", "write numpy.where(condition, this, that)")

    def __index__(self) -> int:
        _refuse("give a kernel's number to Python", "use NumPy's functions, and loop in the kernel")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("make a NumPy array or number of a kernel's", "write x.astype(type) to convert it")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        if any(isinstance(each, Memory) for each in inputs):
            return NotImplemented  # which leaves it to the array to refuse
        if method != "__call__" or options:
            _refuse(f"use the methods or the options of numpy.{function.__name__}")
        result = _applied(self.builder, function, inputs)
        if out is None:
            return result
        is_lanes = isinstance(out, Value) and out.n_lanes
        if not is_lanes or not np.can_cast(result.dtype, out.dtype, "same_kind"):
            _refuse("write its result there", "write x = x + y, or assign to an array's lanes")
        out.code = result.astype(out.dtype).broadcast(out.n_lanes).code
        return out

    def __array_function__(self, function: Callable[..., Any], _: Any, given: Any, __: Any) -> Any:
        if function is not np.where or len(given) != 3:
            _refuse(f"call numpy.{function.__name__}")
        (condition,) = _matched(self.builder, given[:1], np.dtype(bool))
        if_true, if_false = _matched(self.builder, given[1:], n_lanes=condition.n_lanes)
        chosen = self.builder.select(condition.code, if_true.code, if_false.code)
        return Value(self.builder, chosen, if_true.dtype)

    def astype(self, dtype: Any) -> "Value":
        old = self.dtype
        new = np.dtype(dtype)
        if new == old:
            return Value(self.builder, self.code, new)
        if new.kind == "b":
            return _applied(self.builder, np.not_equal, (self, 0))
        if old.kind == new.kind == "f":
            convert = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            convert = "sitofp" if old.kind == "i" else "uitofp"
        elif old.kind == "f":
            convert = "fptosi" if new.kind == "i" else "fptoui"
        elif new.itemsize < old.itemsize:
            convert = "trunc"
        else:
            convert = "sext" if old.kind == "i" else "zext"
        code = getattr(self.builder, convert)(self.code, _llvm_type(new, self.n_lanes))
        return Value(self.builder, code, new)

    def view(self, dtype: Any) -> "Value":
        """The same bits as another type of the same size."""
        new = np.dtype(dtype)
        if new.itemsize != self.dtype.itemsize or "b" in (new.kind, self.dtype.kind):
            _refuse(f"view {self.dtype} as {new}", "write astype")
        code = self.builder.bitcast(self.code, _llvm_type(new, self.n_lanes))
        return Value(self.builder, code, new)

    def broadcast(self, n_lanes: int) -> "Value":
        if self.n_lanes == n_lanes:
            return self
        if self.n_lanes:
            _refuse(f"use {self.n_lanes} lanes in place of {n_lanes}", "read as many from each")
        empty = ir.Constant(_llvm_type(self.dtype, n_lanes), None)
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


def _is_weak(number: Any) -> bool:
    """Python's own numbers take the type of what they meet. NumPy's subclass of float does not."""
    return type(number) in (int, float)


def _constant(builder: Any, number: Any, dtype: np.dtype) -> Value:
    """A number, or an array with one for each lane."""
    array = np.asarray(number, dtype)
    if array.ndim > 1:
        _refuse("use a NumPy array of several axes", "take one row of it at a time")
    code = ir.Constant(_llvm_type(dtype, array.size if array.ndim else 0), array.tolist())
    return Value(builder, code, dtype)


def _matched(
    builder: Any, inputs: Sequence[Any], dtype: np.dtype | None = None, n_lanes: int = 0
) -> list[Value]:
    """The inputs in lanes if any is, and in one type: by default the one that NumPy gives them."""
    if dtype is None:
        dtype = np.result_type(*(getattr(each, "dtype", each) for each in inputs))
    values = [
        each.astype(dtype) if isinstance(each, Value) else _constant(builder, each, dtype)
        for each in inputs
    ]
    n_lanes = max(n_lanes, *(value.n_lanes for value in values))
    return [value.broadcast(n_lanes) for value in values]


def _operand_type(function: np.ufunc, inputs: Sequence[Any]) -> np.dtype:
    """The type in which NumPy would apply the function to these inputs."""
    kinds = [type(x) if _is_weak(x) else np.result_type(getattr(x, "dtype", x)) for x in inputs]
    try:
        *operands, _ = function.resolve_dtypes((*kinds, None))
    except TypeError:
        operands = []
    if len(set(operands)) != 1:
        _refuse(f"apply numpy.{function.__name__} to {kinds}", "convert them with astype")
    return operands[0]


def _applied(builder: Any, function: np.ufunc, inputs: Sequence[Any]) -> Any:
    """Append the instructions of one of NumPy's functions, and return its result."""
    if function not in _KNOWN:
        _refuse(f"use numpy.{function.__name__}")
    dtype = _operand_type(function, inputs)
    operands = _matched(builder, inputs, dtype)
    codes = [operand.code for operand in operands]
    first, last = operands[0], operands[-1]
    is_float = dtype.kind == "f"

    if function in (np.left_shift, np.right_shift):  # LLVM leaves any other shift undefined
        is_fixed = isinstance(inputs[1], int | np.integer)
        if not (is_fixed and 0 <= inputs[1] < 8 * dtype.itemsize):
            _refuse("shift by that many bits", "write out a number that is below the type's width")
    if function is np.power and _is_weak(inputs[1]) and inputs[1] == 2 and inputs[0].dtype != bool:
        return first * first
    if function in (np.minimum, np.maximum):
        is_chosen = first < last if function is np.minimum else first > last
        return np.where(is_chosen | (first != first) if is_float else is_chosen, first, last)
    if function is np.negative:
        return Value(builder, builder.fneg(*codes) if is_float else builder.neg(*codes), dtype)
    if function in _COMPARISONS:
        compare = builder.icmp_signed if dtype.kind == "i" else builder.icmp_unsigned
        if is_float:  # NaN differs from everything
            compare = builder.fcmp_unordered if function is np.not_equal else builder.fcmp_ordered
        return Value(builder, compare(_COMPARISONS[function], *codes), bool)
    if function in _FLOAT_FUNCTIONS and is_float:
        name = f"{_FLOAT_FUNCTIONS[function]}.{_suffix(dtype, first.n_lanes)}"
        return Value(builder, _call(builder, name, codes[0].type, *codes), dtype)
    if function in _ARITHMETIC and (instruction := _ARITHMETIC[function]["fiub".index(dtype.kind)]):
        # With "contract", a product and a sum may be fused into one instruction.
        flags = ["contract"] if is_float else []
        return Value(builder, getattr(builder, instruction)(*codes, flags=flags), dtype)
    _refuse(f"apply numpy.{function.__name__} to {dtype}", "write x.astype(float) first")


@dataclass(frozen=True)
class Span:
    """`n_lanes` places along an array's last axis. Those from `stop` on are not touched."""

    start: Any
    stop: Any = None
    n_lanes: int = LANES


@dataclass(frozen=True, eq=False)
class Memory(NDArrayOperatorsMixin):
    """A contiguous array. Its last index may be a `Span`."""

    context: Any
    builder: Any
    data: Any
    shape: tuple[Value, ...]
    dtype: np.dtype
    is_writable: bool

    def __iter__(self) -> NoReturn:
        _refuse("loop over an array", "loop in the kernel, and pass the index in")

    def __array_ufunc__(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("compute with a whole array", "index it, as in x[i] or x[lanes_from(i)]")

    def __getitem__(self, index: Any) -> Value:
        builder = self.builder
        pointer, n_lanes, mask = self._locate(index)
        if mask is None:
            code = builder.load(pointer, align=self.dtype.itemsize)
        else:
            zeros = ir.Constant(_llvm_type(self.dtype, n_lanes), None)
            name = f"masked.load.{_suffix(self.dtype, n_lanes)}.p0"
            code = _call(builder, name, zeros.type, pointer, _INDEX(1), mask, zeros)
        return Value(builder, code, self.dtype)

    def __setitem__(self, index: Any, given: Any) -> None:
        if not self.is_writable:
            _refuse("write to a read-only array", "pass a copy")
        builder = self.builder
        pointer, n_lanes, mask = self._locate(index)
        (value,) = _matched(builder, [given], self.dtype)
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
        places = list(map(self._place, index, self.shape))
        pointer = self.builder.bitcast(self._address(places), cgutils.voidptr_t)
        to_read, to_keep, as_data = _INDEX(0), _INDEX(3), _INDEX(1)
        _call(self.builder, "prefetch.p0", ir.VoidType(), pointer, to_read, to_keep, as_data)

    def _place(self, index: Any, extent: Value) -> Any:
        """An index along one axis, as an int64 that is counted from the start."""
        if isinstance(index, int | np.integer) and not isinstance(index, bool):
            return (
                extent + int(index) if index < 0 else _constant(self.builder, index, extent.dtype)
            )
        if not isinstance(index, Value) or index.n_lanes or index.dtype.kind not in "iu":
            _refuse("use such an index", "write one whole number, or lanes_from(i) for a slice")
        builder = self.builder
        place = index.astype(np.int64)
        if index.dtype.kind == "i":
            is_negative = builder.icmp_signed("<", place.code, place.code.type(0))
            place.code = builder.select(
                is_negative, builder.add(place.code, extent.code), place.code
            )
        return place

    def _address(self, places: list[Value]) -> Any:
        builder = self.builder
        offset = places[0].code
        for place, extent in zip(places[1:], self.shape[1:], strict=True):
            offset = builder.add(builder.mul(offset, extent.code), place.code)
        return builder.gep(self.data, [offset])

    def _locate(self, index: Any) -> tuple[Any, int, Any]:
        """The address of an index, its number of lanes, and which of those count if not all."""
        builder = self.builder
        *indices, last = index if isinstance(index, tuple) else [index]
        if len(indices) + 1 != len(self.shape):
            _refuse(
                "leave out or add an index", "give one for each axis, as in x[row, lanes_from(0)]"
            )
        span = last if isinstance(last, Span) else Span(last, n_lanes=0)
        n_lanes = span.n_lanes
        places = list(map(self._place, [*indices, span.start], self.shape))
        pointer_type = _llvm_type(self.dtype, n_lanes).as_pointer()
        pointer = builder.bitcast(self._address(places), pointer_type)

        n_used: Any = max(n_lanes, 1)
        mask = None
        if span.stop is not None:
            n_used = np.minimum(self._place(span.stop, self.shape[-1]) - places[-1], n_lanes)
            mask = (np.arange(n_lanes, dtype=np.int32) < n_used.astype(np.int32)).code
        if self.context.enable_boundscheck and self.builder.function.name != _TRIAL_RUN:
            self._check_bounds(places, n_used)
        return pointer, n_lanes, mask

    def _check_bounds(self, places: list[Any], n_used: Any) -> None:
        """With NUMBA_BOUNDSCHECK=1, an index outside the array raises an IndexError."""
        last = places[-1] + n_used - 1
        is_read = last >= places[-1]
        for place, extent in zip([*places, last], [*self.shape, self.shape[-1]], strict=True):
            checked: Any = np.where(is_read, place, 0)
            cgutils.do_boundscheck(self.context, self.builder, checked.code, extent.code)
