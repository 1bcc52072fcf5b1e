"""Explicit SIMD for Numba: pointers to floats, and small groups of 16-float vectors.

A group lives in registers. Arithmetic on groups is elementwise; a number or a group of one
stretches to fit. LLVM splits the vectors on processors with narrower registers.

A function marked `@_operation` runs while a kernel is compiled, and writes LLVM instructions. The
kernel calls it without the first argument, and with constants for counts of vectors.
"""

import inspect
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_INTS = ir.VectorType(_INT, LANES)
_MANTISSA_BITS = 23
_FUSE = ("contract",)  # a * b + c may become one instruction; nothing is reordered


class Pointer(types.CPointer):
    """Numba's type for a pointer to float32. Adding n to one moves it by n floats."""

    def __init__(self) -> None:
        super().__init__(types.float32)
        self.name = "dstorm.Pointer"


class Group(types.Type):
    """Numba's type for `count` vectors."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"dstorm.Group({count})")


class _Record(types.Record):
    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))  # NumPy has no type for a pointer


register_model(Pointer)(models.PointerModel)
register_model(_Record)(models.RecordModel)


@register_model(Group)
class _GroupModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Group) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.count))


class _Emitter:
    """Writes the instructions of one operation. A group is a list of LLVM vectors here."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.ir = builder

    def run(self, emit: Callable[..., Any], signature: Any, values: Any) -> Any:
        result = emit(self, *map(self._unpack, signature.args, values))
        if isinstance(result, list):
            return cgutils.pack_array(self.ir, result)
        return self.context.get_dummy_value() if result is None else result

    def _unpack(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, Group):
            return cgutils.unpack_tuple(self.ir, value, kind.count)
        if isinstance(kind, types.IntegerLiteral):
            return kind.literal_value
        if isinstance(kind, types.Float):
            return [self.splat(self.context.cast(self.ir, value, kind, types.float32))]
        return value

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.ir.shuffle_vector(first, second, ir.Constant(_INTS, lanes))

    def splat(self, number: Any) -> Any:
        """A vector with this number in every lane."""
        vector = self.ir.insert_element(ir.Constant(_VECTOR, None), number, _INT(0))
        return self.shuffle(vector, vector, [0] * LANES)

    def offset(self, pointer: Any, step: Any, times: int = 1) -> Any:
        index = ir.IntType(64)
        step = index(step) if isinstance(step, int) else step
        return self.ir.gep(pointer, [self.ir.mul(step, index(times))])

    def places(self, pointer: Any, rows: int, count: int, pitch: Any) -> list[Any]:
        """Pointers to `count` vectors in each of `rows` rows."""
        starts = [self.offset(pointer, pitch, row) for row in range(rows)]
        places = [self.offset(start, LANES, i) for start in starts for i in range(count)]
        return [self.ir.bitcast(place, _VECTOR.as_pointer()) for place in places]


def _operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit` callable from kernels. `result` gives its type from its arguments' types."""

    def define(emit: Callable[..., Any]) -> Any:
        def typer(context: Any, *kinds: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return _Emitter(context, builder).run(emit, signature, values)

            return result(*kinds)(*kinds), generate

        typer.__name__ = emit.__name__
        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        return intrinsic(prefer_literal=True)(typer)

    return define


def _widest(*kinds: Any) -> Group:
    return Group(max(getattr(kind, "count", 1) for kind in kinds))


def _stretched(*groups: list[Any]) -> list[tuple[Any, ...]]:
    """The groups' vectors side by side, with shorter groups repeated to fit."""
    count = max(map(len, groups))
    return list(zip(*(group * (count // len(group)) for group in groups), strict=True))


def _arithmetic(function: Any, instruction: str) -> None:
    """Define an operator for groups, and for a group with a number."""

    def emit(e: _Emitter, left: list[Any], right: list[Any]) -> list[Any]:
        return [getattr(e.ir, instruction)(a, b, flags=_FUSE) for a, b in _stretched(left, right)]

    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda a, b: _widest(a, b) if Group in (type(a), type(b)) else None

    for kinds in (Group, Group), (Group, types.Float), (types.Float, Group):
        lower_builtin(function, *kinds)(
            lambda context, builder, *call: _Emitter(context, builder).run(emit, *call)
        )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


@type_callable(operator.add)
def _type_advance(context: Any) -> Any:
    return lambda a, b: a if isinstance(a, Pointer) and isinstance(b, types.Integer) else None


@lower_builtin(operator.add, Pointer, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]])


@_operation(lambda address: Pointer())
def pointer(e: _Emitter, address: Any) -> Any:
    """The pointer to float32 at an address."""
    return e.ir.inttoptr(address, _FLOAT.as_pointer())


@_operation(lambda address: types.CPointer(types.int64))
def integers(e: _Emitter, address: Any) -> Any:
    """The pointer to int64 at an address."""
    return e.ir.inttoptr(address, ir.IntType(64).as_pointer())


@_operation(lambda address: types.CPointer(types.float64))
def doubles(e: _Emitter, address: Any) -> Any:
    """The pointer to float64 at an address."""
    return e.ir.inttoptr(address, ir.DoubleType().as_pointer())


@_operation(lambda source: source)
def pinned(e: _Emitter, source: Any) -> Any:
    """The same pointer, held in one register: x86 is slower with a base plus an index."""
    return e.ir.asm(ir.FunctionType(source.type, [source.type]), "", "=r,0", [source], False)


@_operation(lambda count: Group(count.literal_value))
def zeros(e: _Emitter, count: int) -> list[Any]:
    return [ir.Constant(_VECTOR, None)] * count


@_operation(lambda source, count: Group(count.literal_value))
def load(e: _Emitter, source: Any, count: int) -> list[Any]:
    """`count` consecutive vectors, which need not be aligned."""
    return [e.ir.load(place, align=4, typ=_VECTOR) for place in e.places(source, 1, count, 0)]


@_operation(lambda source, rows, count, pitch: Group(rows.literal_value * count.literal_value))
def load_rows(e: _Emitter, source: Any, rows: int, count: int, pitch: Any) -> list[Any]:
    """`count` vectors from each of `rows` rows that lie `pitch` floats apart."""
    places = e.places(source, rows, count, pitch)
    return [e.ir.load(place, align=4, typ=_VECTOR) for place in places]


@_operation(lambda *kinds: types.none)
def store(e: _Emitter, target: Any, group: list[Any]) -> None:
    for vector, place in zip(group, e.places(target, 1, len(group), 0), strict=True):
        e.ir.store(vector, place, align=4)


@_operation(lambda *kinds: types.none)
def store_rows(e: _Emitter, target: Any, group: list[Any], rows: int, pitch: Any) -> None:
    for vector, place in zip(group, e.places(target, rows, len(group) // rows, pitch), strict=True):
        e.ir.store(vector, place, align=4)


@_operation(lambda first, second: Group(first.count + second.count))
def join(e: _Emitter, first: list[Any], second: list[Any]) -> list[Any]:
    """The vectors of both groups, as one group."""
    return first + second


@_operation(lambda sums, *others: sums)
def add_outer(e: _Emitter, sums: list[Any], numbers: Any, step: Any, group: list[Any]) -> list[Any]:
    """Add `numbers[row * step] * group` to each row of `sums`."""
    result = []
    for row in range(len(sums) // len(group)):
        number = e.splat(e.ir.load(e.offset(numbers, step, row), typ=_FLOAT))
        for i, vector in enumerate(group, row * len(group)):
            result.append(e.ir.fadd(sums[i], e.ir.fmul(number, vector, flags=_FUSE), flags=_FUSE))
    return result


def _selection(comparison: str) -> Any:
    @_operation(_widest)
    def select(e: _Emitter, left: Any, right: Any, then: Any, otherwise: Any) -> list[Any]:
        return [
            e.ir.select(e.ir.fcmp_ordered(comparison, a, b), yes, no)
            for a, b, yes, no in _stretched(left, right, then, otherwise)
        ]

    return select


# (left, right, then, otherwise); a comparison with NaN gives `otherwise`.
if_greater, if_equal = _selection(">"), _selection("==")


class Lanes:
    """A group as a formula sees it: each operation writes its instructions."""

    def __init__(self, e: _Emitter, vectors: list[Any]) -> None:
        self.e = e
        self.vectors = vectors

    def each(self, emit: Callable[..., Any], *operands: "Lanes | float") -> "Lanes":
        """`emit` applied to the operands, vector by vector."""
        groups = (
            one.vectors if isinstance(one, Lanes) else [ir.Constant(_VECTOR, [float(one)] * LANES)]
            for one in operands
        )
        return Lanes(self.e, [emit(*vectors) for vectors in _stretched(*groups)])

    def _apply(self, instruction: str, left: "Lanes | float", right: "Lanes | float") -> "Lanes":
        return self.each(partial(getattr(self.e.ir, instruction), flags=_FUSE), left, right)

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fadd", self, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fsub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._apply("fsub", other, self)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._apply("fdiv", other, self)

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return self.each(partial(self.e.ir.fcmp_ordered, ">"), self, other)

    def __lt__(self, other: "Lanes | float") -> "Lanes":
        return self.each(partial(self.e.ir.fcmp_ordered, "<"), self, other)

    def low_bits_as_exponent(self) -> "Lanes":
        """Move each float's lowest bits into its exponent, which makes a power of two."""
        build = self.e.ir
        shift = ir.Constant(_INTS, [_MANTISSA_BITS] * LANES)
        return self.each(
            lambda v: build.bitcast(build.shl(build.bitcast(v, _INTS), shift), _VECTOR), self
        )


def where(condition: Lanes, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """As `torch.where`. A comparison with NaN gives `otherwise`."""
    return condition.each(condition.e.ir.select, condition, then, otherwise)


def one_of(formulas: list[Callable[..., tuple[Lanes, ...]]]) -> Any:
    """Make an operation that picks a formula at run time: `(place, *arguments)` gives a pair."""

    def emit(e: _Emitter, choice: Any, *groups: list[Any]) -> Any:
        end = e.ir.append_basic_block()
        results = []
        cases = [e.ir.append_basic_block() for _ in formulas]
        switch = e.ir.switch(
            ir.IntType(64)(choice) if isinstance(choice, int) else choice, cases[0]
        )
        for number, (case, formula) in enumerate(zip(cases, formulas, strict=True)):
            switch.add_case(number, case)
            e.ir.position_at_end(case)
            pair = formula(*(Lanes(e, group) for group in groups))
            packed = [cgutils.pack_array(e.ir, one.vectors) for one in pair]
            results.append(cgutils.pack_array(e.ir, packed))
            e.ir.branch(end)
        e.ir.position_at_end(end)
        chosen = e.ir.phi(results[0].type)
        for result, case in zip(results, cases, strict=True):
            chosen.add_incoming(result, case)
        return chosen

    # Numba reads the number of arguments from the signature.
    arguments = inspect.signature(formulas[0]).parameters.values()
    first = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in ("e", "choice")]
    emit.__signature__ = inspect.Signature([*first, *arguments])  # type: ignore[attr-defined]
    return _operation(lambda choice, group, *others: types.UniTuple(group, 2))(emit)


def structure(**fields: type) -> tuple[np.dtype, Any]:
    """Declare a record whose fields are `int`, `float` or `Pointer`, of 8 bytes each.

    Returns:
        Its type in NumPy, where a pointer is an address; and the operation by which a kernel
        reaches the record at an address.
    """
    numba_types = {int: types.int64, float: types.float64, Pointer: Pointer()}
    layout: Any = [
        (name, {"type": numba_types[kind], "offset": 8 * number})
        for number, (name, kind) in enumerate(fields.items())
    ]
    record = _Record(layout, size=8 * len(fields), aligned=True)

    @_operation(lambda address: record)
    def record_at(e: _Emitter, address: Any) -> Any:
        return e.ir.inttoptr(address, e.context.get_value_type(record))

    dtype = np.dtype([(name, "f8" if kind is float else "i8") for name, kind in fields.items()])
    return dtype, record_at


@_operation(_widest)
def transposed(e: _Emitter, rows: list[Any]) -> list[Any]:
    """Transpose a 16 × 16 square: four perfect shuffles swap the bits of row and lane."""
    half = LANES // 2
    low = [lane for i in range(half) for lane in (i, i + LANES)]
    high = [lane + half for lane in low]
    for _ in range(4):
        rows = [e.shuffle(rows[i], rows[i + half], to) for i in range(half) for to in (low, high)]
    return rows


@_operation(lambda group: types.float32)
def lane_sum(e: _Emitter, group: list[Any]) -> Any:
    """The sum of one vector's lanes, by adding its halves again and again."""
    vector = group[0]
    for half in 8, 4, 2, 1:
        upper = e.shuffle(vector, vector, [half + lane % half for lane in range(LANES)])
        vector = e.ir.fadd(vector, upper)
    return e.ir.extract_element(vector, _INT(0))


@_operation(lambda source: types.none)
def prefetch(e: _Emitter, source: Any) -> None:
    """Ask for a cache line to be brought into the second-level cache. Any address will do."""
    kind = ir.FunctionType(ir.VoidType(), [source.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(e.ir.module, kind, "llvm.prefetch.p0")
    e.ir.call(function, [source, _INT(0), _INT(2), _INT(1)])  # to read; locality 2 of 3; data
