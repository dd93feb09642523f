"""A small tracing JIT compiler, which turns a Python function into SIMD code through LLVM.

The function runs once on symbolic values. Its arithmetic is recorded, its `range` loops are
unrolled, and `Code.loop` emits a real loop. Compiling takes milliseconds, where Numba would take
seconds on a first run and need a cache on disk. There are no bounds checks.
"""

import ctypes
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, Self

from llvmlite import binding, ir

from restore_cli.imaging import Array

FLOAT, INDEX = ir.FloatType(), ir.IntType(64)
CACHE_LINE = 16
"""The number of float32 values in a cache line, and in the widest vector."""
FUSED = ("contract",)
"""LLVM's fast-math flags: fused multiply-add is allowed, and reassociation is not."""

_compiling = threading.Lock()


class Processor(NamedTuple):
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """The number of float32 values in a vector. LLVM splits it over narrower registers."""
        return 16 if "+avx512f" in self.features.split(",") else 8


@cache
def host() -> Processor:
    """Initialize LLVM, and identify this machine's CPU."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    with suppress(RuntimeError):  # some systems do not report their CPU's features
        return Processor(binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    return Processor("", "")


class _Symbol:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _operand(self, other: "Self | float") -> Any:
        return other.value if isinstance(other, _Symbol) else ir.Constant(self.value.type, other)

    def _apply(self, instruction: str, other: "Self | float", **flags: Any) -> Self:
        result = getattr(self.builder, instruction)(self.value, self._operand(other), **flags)
        return type(self)(self.builder, result)

    def _select(self, compare: Any, sign: str, other: "Self | float") -> Self:
        pair = self.value, self._operand(other)
        return type(self)(self.builder, self.builder.select(compare(sign, *pair), *pair))


class Index(_Symbol):
    """A symbolic unsigned 64-bit integer."""

    def __add__(self, other: "Index | int") -> "Index":
        return self._apply("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._apply("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._apply("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self._apply("udiv", other)

    def __mod__(self, other: "Index | int") -> "Index":
        return self._apply("urem", other)

    def minimum(self, other: int) -> "Index":
        return self._select(self.builder.icmp_unsigned, "<", other)


class Vector(_Symbol):
    """A symbolic SIMD vector of float32."""

    def __add__(self, other: "Vector") -> "Vector":
        return self._apply("fadd", other, flags=FUSED)

    def __sub__(self, other: "Vector") -> "Vector":
        return self._apply("fsub", other, flags=FUSED)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply("fmul", other, flags=FUSED)

    def maximum(self, other: "Vector") -> "Vector":
        return self._select(self.builder.fcmp_ordered, ">", other)


class Floats(_Symbol):
    """A symbolic pointer to float32. `floats[i]` loads the vector that starts at offset i."""

    def __add__(self, offset: Index | int) -> "Floats":
        steps = offset.value if isinstance(offset, Index) else INDEX(offset)
        return Floats(self.builder, self.builder.gep(self.value, [steps]))

    def _address(self, offset: Index | int, kind: Any) -> Any:
        return self.builder.bitcast((self + offset).value, kind.as_pointer())

    def __getitem__(self, offset: Index | int) -> Vector:
        address = self._address(offset, ir.VectorType(FLOAT, host().lanes))
        return Vector(self.builder, self.builder.load(address, align=4))

    def __setitem__(self, offset: Index | int, vector: Vector) -> None:
        self.builder.store(vector.value, self._address(offset, vector.value.type), align=4)

    def single(self, offset: Index | int) -> Vector:
        """Load one value as a scalar."""
        return Vector(self.builder, self.builder.load((self + offset).value))

    def prefetch(self, count: int) -> None:
        """Prefetch `count` values into the L2 cache. They may lie outside the array."""
        builder, byte, word = self.builder, ir.IntType(8), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte.as_pointer(), word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        to_read, soon, data = word(0), word(2), word(1)
        for offset in range(0, count, CACHE_LINE):
            builder.call(hint, [self._address(offset, byte), to_read, soon, data])

    def broadcast(self, offset: int) -> Vector:
        """Load one value into every lane."""
        builder, lanes, lane = self.builder, host().lanes, ir.IntType(32)
        empty = ir.Constant(ir.VectorType(FLOAT, lanes), None)
        first = builder.insert_element(empty, self.single(offset).value, lane(0))
        zeros = ir.Constant(ir.VectorType(lane, lanes), None)
        return Vector(builder, builder.shuffle_vector(first, empty, zeros))


class Code:
    """The body of the function that is being traced."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def zero(self) -> Vector:
        return Vector(self.builder, ir.Constant(ir.VectorType(FLOAT, host().lanes), None))

    def loop(
        self, stop: Index | int, step: int = 1, carried: list[Vector] | None = None
    ) -> Iterator[Index]:
        """Emit a loop over `range(0, stop, step)`, whose body runs at least once.

        `carried` holds the loop-carried values, which the body may replace.
        """
        builder, carried = self.builder, carried or []
        before, body = builder.block, builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        initial = [INDEX(0), *(vector.value for vector in carried)]
        variables = [builder.phi(value.type) for value in initial]
        index = Index(builder, variables[0])
        carried[:] = (Vector(builder, variable) for variable in variables[1:])
        yield index
        following = [(index + step).value, *(vector.value for vector in carried)]
        for variable, first, later in zip(variables, initial, following, strict=True):
            variable.add_incoming(first, before)
            variable.add_incoming(later, builder.block)
        after, end = builder.append_basic_block(), stop.value if isinstance(stop, Index) else stop
        again = builder.icmp_signed("<", following[0], INDEX(end) if isinstance(end, int) else end)
        builder.cbranch(again, body, after)
        builder.position_at_end(after)


class Compiled:
    """Machine code for `function(code, ...)`, whose other parameters are `Floats` or `Index`.

    It is called with arrays and integers, and releases the GIL.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        kinds = [each.annotation for each in inspect.signature(function).parameters.values()][1:]
        module = ir.Module()
        types = [FLOAT.as_pointer() if kind is Floats else INDEX for kind in kinds]
        traced = ir.Function(module, ir.FunctionType(ir.VoidType(), types), "traced")
        builder = ir.IRBuilder(traced.append_basic_block())
        symbols = (kind(builder, value) for kind, value in zip(kinds, traced.args, strict=True))
        function(Code(builder), *symbols)
        builder.ret_void()
        with _compiling:
            name, features = host()
            target = binding.Target.from_triple(binding.get_process_triple())
            machine = target.create_target_machine(name, features, jit=True)
            parsed = binding.parse_assembly(str(module), binding.create_context())
            self._engine = binding.create_mcjit_compiler(parsed, machine)  # it owns the code
            self._engine.finalize_object()
        natives = (ctypes.c_void_p if kind is Floats else ctypes.c_int64 for kind in kinds)
        self._call = ctypes.CFUNCTYPE(None, *natives)(self._engine.get_function_address("traced"))

    def __call__(self, *arguments: Array | int) -> None:
        assert all(isinstance(each, int) or each.dtype == "float32" for each in arguments)
        self._call(*(each if isinstance(each, int) else each.ctypes.data for each in arguments))
