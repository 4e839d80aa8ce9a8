"""What this method's kernels are made of, down to the vector registers that its matrix products are written in.

BLAS would multiply the many zeros of a model's matrices. These few operations let a kernel skip them at the same speed.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import float32, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from ...compiling import compiled

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_OPTIONS: Any = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
allocating = compiled(**_OPTIONS, _nrt=True)
# Counting references to slices would cost more than a short loop over them. Such kernels cannot make arrays.
kernel = compiled(**_OPTIONS, _nrt=False)
# For kernels that only kernels may call. Unpacking their many arrays from Python would be most of what is compiled.
inner = compiled(**_OPTIONS, _nrt=False, no_cpython_wrapper=True)
inner_allocating = compiled(**_OPTIONS, _nrt=True, no_cpython_wrapper=True)
scalar = compiled(**_OPTIONS, _nrt=False, forceinline=True)

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8  # floats in a register


def aligned(rows: int, columns: int) -> Floats:
    """Zeros that begin on a cache line."""
    room = np.zeros(rows * columns + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: rows * columns].reshape(rows, columns)


@kernel
def copy(source: Floats, target: Floats) -> None:
    # Numba's slice assignment is several times slower.
    for i in range(len(source)):
        target[i] = source[i]


class Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        self.native = ir.VectorType(ir.FloatType() if element == float32 else ir.DoubleType(), lanes)
        super().__init__(f"v{lanes}f{element.bitwidth}")  # as LLVM names it


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.native)


def _address(context: Any, builder: Any, kinds: Any, values: Any, vector: Vector) -> Any:
    """Of array[row, at], the first three values."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [context.cast(builder, values[k], kinds[k], types.intp) for k in (1, 2)]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kinds[0], array, index), vector.native.as_pointer()
    )


def _call(builder: Any, name: str, vector: Vector, *values: Any) -> Any:
    """An LLVM operation whose result is of the type of its first value."""
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{vector.name}")
    return builder.call(function, values, fastmath=("fast",))


@intrinsic(prefer_literal=True)
def _load(context: Any, array: Any, row: Any, at: Any, lanes: Any) -> Any:
    """array[row, at : at + lanes]"""
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, row, at, lanes), lambda context, builder, call, values: builder.load(
        _address(context, builder, call.args, values, vector), align=4
    )


@intrinsic
def _store(context: Any, array: Any, row: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, call.args, values, vector), align=4)

    return types.void(array, row, at, vector), emit


@intrinsic(prefer_literal=True)
def _repeat(context: Any, value: Any, lanes: Any) -> Any:
    vector = Vector(value, lanes.literal_value)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        first = builder.insert_element(vector.native(None), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.lanes)(None))

    return vector(value, lanes), emit


@intrinsic
def _fused(context: Any, left: Any, right: Any, plus: Any) -> Any:
    """left * right + plus"""
    return plus(left, right, plus), lambda context, builder, call, values: _call(builder, "fmuladd", plus, *values)


@intrinsic
def _total(context: Any, vector: Any) -> Any:
    return vector.element(vector), lambda context, builder, call, values: _call(
        builder, "vector.reduce.fadd", vector, vector.native.element(-0.0), values[0]
    )


@intrinsic
def _count_bits(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, call, values: builder.ctpop(values[0])


# Compiled code calls these without their first parameter.
load: Any = _load
store: Any = _store
repeat: Any = _repeat
fused: Any = _fused
total: Any = _total
count_bits: Any = _count_bits
