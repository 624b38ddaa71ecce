"""A Numba type that holds one float for each of `WIDTH` copies, and the arithmetic on it.

It is an LLVM vector, so generated formulas run in SIMD registers with no reliance on a vectorizer. Every lane also
goes through the very same instructions, so a segment's result does not depend on the lane that ran it.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_FUSED = ("contract",)  # a multiplication and an addition may fuse; nothing is reordered, and NaN stays NaN

Emit = Callable[..., Any]  # (builder, *vectors) to a vector


class LanesType(types.Type):
    """Numba's type for a vector of `WIDTH` floats."""

    def __init__(self) -> None:
        super().__init__("Lanes")


Lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * WIDTH)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return the value as a vector. A plain number is repeated in every lane."""
    if kind == Lanes:
        return value
    first = builder.insert_element(_constant(0.0), context.cast(builder, value, kind, types.float64), _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, WIDTH), [0] * WIDTH))


def _lowering(emit: Emit) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind) for value, kind in pairs))

    return lower


def _operator(function: Any, emit: Emit) -> None:
    type_callable(function)(lambda _: lambda a, b: Lanes if Lanes in (a, b) else None)
    for kinds in itertools.product((LanesType, types.Number, types.Boolean), repeat=2):
        if LanesType in kinds:
            lower_builtin(function, *kinds)(_lowering(emit))


def _arithmetic(instruction: str) -> Emit:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED)


def _comparison(symbol: str) -> Emit:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return builder.select(compare(symbol, a, b), _constant(1.0), _constant(0.0))

    return emit


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _instruction(name: str) -> Emit:
    return lambda builder, a: _call(builder, f"llvm.{name}.v{WIDTH}f64", _VECTOR, [a])


def _lane_by_lane(name: str) -> Emit:
    """Return an emitter that calls a function of the C library once for each lane."""

    def emit(builder: Any, *vectors: Any) -> Any:
        result = _constant(0.0)
        for lane in map(_INT, range(WIDTH)):
            value = _call(builder, name, _DOUBLE, [builder.extract_element(vector, lane) for vector in vectors])
            result = builder.insert_element(result, value, lane)
        return result

    return emit


def _unary(emit: Emit) -> Any:
    return intrinsic(lambda _, a: (Lanes(a), _lowering(emit)))


def _binary(emit: Emit) -> Any:
    return intrinsic(lambda _, a, b: (Lanes(a, b), _lowering(emit)))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.or_(builder.fcmp_ordered("<", a, b), builder.fcmp_unordered("!=", b, b)), b, a)


def _chosen(builder: Any, condition: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, _constant(0.0)), yes, no)


for _function, _name in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _operator(_function, _arithmetic(_name))
_operator(operator.truediv, _arithmetic("fdiv"))
for _function, _name in ((operator.lt, "<"), (operator.le, "<="), (operator.eq, "=="), (operator.ne, "!=")):
    _operator(_function, _comparison(_name))
type_callable(operator.neg)(lambda _: lambda a: Lanes if a == Lanes else None)
lower_builtin(operator.neg, LanesType)(_lowering(lambda builder, a: builder.fneg(a)))
type_callable(operator.pow)(lambda _: lambda a, b: Lanes if a == Lanes and isinstance(b, types.Integer) else None)


@lower_builtin(operator.pow, LanesType, types.Integer)
def _whole_power(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    exponent = context.cast(builder, arguments[1], signature.args[1], types.int32)
    return _call(builder, f"llvm.powi.v{WIDTH}f64.i32", _VECTOR, [arguments[0], exponent])


_FROM_C = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf", "erfc")

# The names that generated formulas use
FUNCTIONS = {
    **{name: _unary(_lane_by_lane(name)) for name in _FROM_C},
    "sqrt": _unary(_instruction("sqrt")),
    "floor": _unary(_instruction("floor")),
    "abs": _unary(_instruction("fabs")),
    "atan2": _binary(_lane_by_lane("atan2")),
    "power": _binary(_lane_by_lane("pow")),
    "maximum": _binary(_larger),
    "where": intrinsic(lambda _, condition, yes, no: (Lanes(condition, yes, no), _lowering(_chosen))),
    "inf": float("inf"),
}
spread = _unary(lambda _, a: a)


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Load one row of a contiguous float64 array of shape (rows, WIDTH)."""
    return Lanes(array, row), lambda context, builder, *call: builder.load(_row(context, builder, *call), align=8)


@intrinsic
def gather(_: Any, array: Any, rows: Any) -> Any:
    """Load the first column of a contiguous float64 array of two axes, at another row for each lane."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        columns, result = builder.extract_value(table.shape, 1), _constant(0.0)
        for lane in map(_INT, range(WIDTH)):
            row = builder.fptosi(builder.extract_element(arguments[1], lane), columns.type)
            value = builder.load(builder.gep(table.data, [builder.mul(row, columns)]))
            result = builder.insert_element(result, value, lane)
        return result

    return Lanes(array, rows), lower


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a vector, or one number for all lanes, into a row of an array like that of `load`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _spread(context, builder, arguments[2], signature.args[2])
        builder.store(vector, _row(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), lower
