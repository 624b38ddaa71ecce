"""The expression language's algebra, as SymPy functions that can be differentiated and printed as code."""

from collections.abc import Callable
from typing import Any

import sympy as sp

Expr = Any  # SymPy ships no types


class Inline(sp.Function):
    """A function that SymPy leaves as it is, and that prints as `template`. Its derivative is 0 unless overridden."""

    is_real = True
    template = ""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sp.S.Zero


def _flat(name: str, template: str) -> Callable[..., Expr]:
    return type(name, (Inline,), {"template": template})


less = _flat("less", "(1.0*({0} < {1}))")
at_most = _flat("at_most", "(1.0*({0} <= {1}))")
equal = _flat("equal", "(1.0*({0} == {1}))")
finite = _flat("finite", "(1.0*(abs({0}) < inf))")
floor = _flat("round_down", "floor({0})")
_image = _flat("round_image", "floor({0})")  # the same, where it picks a periodic image and so makes no jump


class Select(Inline):
    """select(condition, a, b), which is a where the condition is not 0, and b elsewhere."""

    template = "where(({0}) != 0, {1}, {2})"

    def fdiff(self, argindex: int = 1) -> Expr:
        return (sp.S.Zero, 1 - equal(self.args[0], 0), equal(self.args[0], 0))[argindex - 1]


JUMPING = (less, at_most, equal, floor, Select)


class Magnitude(Inline):
    """The absolute value."""

    template = "abs({0})"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        if value.is_Number:
            return abs(value)
        return cls(-value) if value.could_extract_minus_sign() else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 - 2 * less(self.args[0], 0)


class Larger(Inline):
    """The maximum of two values."""

    template = "maximum({0}, {1})"

    def fdiff(self, argindex: int = 1) -> Expr:
        second_wins = less(*self.args)
        return second_wins if argindex == 2 else 1 - second_wins


class Quotient(Inline):
    """Division, which SymPy would turn into a product with a rounded reciprocal, so that 49/49 < 1."""

    template = "(({0})/({1}))"

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / self.args[1] if argindex == 1 else -self.args[0] / self.args[1] ** 2


class Angle(Inline):
    """atan2, without SymPy's rewriting of it in terms of the arguments' signs."""

    template = "atan2({0}, {1})"

    def fdiff(self, argindex: int = 1) -> Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2)


class Root(Inline):
    """The square root, which SymPy would otherwise merge with powers and so change where it is defined."""

    template = "sqrt({0})"

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (2 * self)


def nearest_integer(value: Expr) -> Expr:
    return _image(value + 0.5)


def _power(base: Expr, exponent: Expr) -> Expr:
    whole = exponent.is_Number and float(exponent).is_integer() and abs(exponent) <= 64
    return base ** (sp.Integer(int(exponent)) if whole else exponent)


def _angular_distance(first: Expr, second: Expr) -> Expr:
    turn = 2 * sp.pi.evalf(17)
    return Magnitude(first - second - turn * nearest_integer((first - second) / turn))


_SAME_IN_SYMPY = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf", "erfc")

# name: (number of arguments, builder). These are Lepton's functions, so OpenMM can evaluate them too.
ALGEBRA: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, getattr(sp, name)) for name in _SAME_IN_SYMPY},
    "+": (2, lambda a, b: a + b),
    "-": (2, lambda a, b: a - b),
    "*": (2, lambda a, b: a * b),
    "/": (2, lambda a, b: a * b**-1 if a.is_Number and b.is_Number else Quotient(a, b)),
    "^": (2, _power),
    "negate": (1, lambda a: -a),
    "sqrt": (1, lambda a: sp.sqrt(a) if a.is_Number else Root(a)),
    "sec": (1, lambda a: 1 / sp.cos(a)),
    "csc": (1, lambda a: 1 / sp.sin(a)),
    "cot": (1, lambda a: 1 / sp.tan(a)),
    "atan2": (2, Angle),
    "min": (2, lambda a, b: -Larger(-a, -b)),
    "max": (2, Larger),
    "abs": (1, Magnitude),
    "floor": (1, floor),
    "ceil": (1, lambda a: -floor(-a)),
    "step": (1, lambda a: at_most(0, a)),
    "delta": (1, lambda a: equal(a, 0)),
    "select": (3, Select),
    "square": (1, lambda a: a**2),
    "cube": (1, lambda a: a**3),
    "recip": (1, lambda a: a**-1),
}

# What variables may use beside the algebra and the functions of points.
EXTRA: dict[str, tuple[int, Callable[..., Expr]]] = {"angular_distance": (2, _angular_distance)}

# A condition is a number too: 1 where it holds and 0 elsewhere.
COMPARE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": less,
    "<=": at_most,
    ">": lambda a, b: less(b, a),
    ">=": lambda a, b: at_most(b, a),
    "==": equal,
    "!=": lambda a, b: 1 - equal(a, b),
}
LOGIC: dict[str, Callable[..., Expr]] = {"and": lambda a, b: a * b, "or": Larger, "not": lambda a: 1 - a}
