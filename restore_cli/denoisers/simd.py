"""SIMD vectors of float32 for Numba kernels, which LLVM maps to the CPU's registers.

Numba does not vectorise loops as short as a patch's row. Here `load(array, i, 8)` gives eight
values in one variable, with the usual arithmetic. Arrays are flat, and indices are not checked.
Numba's cache does not notice changes to this file, so touch the files that import it after an edit.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.datamodel import models

INT = ir.IntType(32)
FAST = ("contract",)
TAG_MASK = 1023
"""The low mantissa bits in which `tag_lanes` stores an index."""


def intrinsic(function: Callable[..., Any]) -> Any:
    """Declare a Numba intrinsic, which maps its arguments' types to a signature and a code
    generator."""
    return extending.intrinsic(prefer_literal=True)(function)


class Vector(types.Type):
    """The Numba type of a vector of `lanes` float32 values."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.llvm = ir.VectorType(ir.FloatType(), lanes)
        super().__init__(f"Vector{lanes}")


@extending.register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Any) -> None:
        super().__init__(manager, vector, vector.llvm)  # type: ignore[no-untyped-call]


def _integers(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(INT, len(values)), values)


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    first = builder.insert_element(empty, scalar, INT(0))
    return builder.shuffle_vector(first, empty, _integers([0] * lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, llvm: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), llvm.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Load array[index : index + lanes] as a vector."""
    vector = Vector(lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, vector.llvm)
        return builder.load(address, align=4, typ=vector.llvm)

    return vector(array, types.intp, lanes), generate


@intrinsic
def repeat(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Load array[index] into every lane."""
    vector = Vector(lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, ir.FloatType())
        return _broadcast(builder, builder.load(address, typ=ir.FloatType()), vector.lanes)

    return vector(array, types.intp, lanes), generate


@intrinsic
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    """Return a vector with `value` in every lane."""
    vector = Vector(lanes.literal_value)
    return vector(types.float32, lanes), lambda _, b, s, args: _broadcast(b, args[0], vector.lanes)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a vector in array[index : index + lanes]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector.llvm), align=4)

    return types.none(array, types.intp, vector), generate


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Select `then` in the lanes where a < b, and `otherwise` in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return a(a, b, then, otherwise), generate


@intrinsic
def shift_lanes(typing: Any, before: Any, vector: Any) -> Any:
    """Shift `vector` up by one lane, and fill the first lane with the last lane of `before`."""
    lanes = _integers(list(range(vector.lanes - 1, 2 * vector.lanes - 1)))
    return vector(before, vector), lambda _, b, s, args: b.shuffle_vector(*args, lanes)


@intrinsic
def tag_lanes(typing: Any, vector: Any, first: Any) -> Any:
    """Overwrite the lowest bits of positive values with first, first + 1, and so on.

    The values can then be sorted without losing their indices.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tags = _integers(list(range(vector.lanes)))
        bits = builder.bitcast(args[0], tags.type)
        bits = builder.and_(bits, _integers([~TAG_MASK] * vector.lanes))
        tags = builder.add(tags, _broadcast(builder, args[1], vector.lanes))
        return builder.bitcast(builder.or_(bits, tags), vector.llvm)

    return vector(vector, types.int32), generate


def _define_operator(operation: Any, instruction: str) -> None:
    """Overload an arithmetic operator for vectors with an LLVM instruction."""

    @intrinsic
    def lanewise(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, s, args: getattr(builder, instruction)(*args, flags=FAST)

    @extending.overload(operation)
    def for_vectors(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return lanewise(a, b)

        return apply if isinstance(a, Vector) and a == b else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
