"""Straight-line programs: a list of small SymPy assignments that can be differentiated and written as Python.

Naming every intermediate value keeps each expression tiny, so the chain rule stays linear in the program's length.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import sympy as sp
from sympy.printing.str import StrPrinter

from openmm_rare._cv.functions import Expr, Inline
from openmm_rare._errors import InputError


class Program:
    """An ordered list of assignments, called steps, in which equal values share one symbol."""

    def __init__(self) -> None:
        self._steps: dict[Expr, Expr] = {}
        self._names: dict[Expr, Expr] = {}

    def let(self, value: Expr, positive: bool | None = None) -> Expr:
        """Add a step for `value` and return its symbol. A symbol or a number is returned as it is."""
        value = sp.sympify(value, strict=True)
        if value.has(sp.I, sp.zoo, sp.nan) or not all(math.isfinite(number) for number in value.atoms(sp.Number)):
            raise InputError("a constant in the expression is not a finite real number. Check its arithmetic.")
        if value.is_Symbol or value.is_Number:
            return value
        if value not in self._names:
            self._names[value] = sp.Symbol(f"t{len(self._steps)}", real=True, positive=positive)
            self._steps[self._names[value]] = value
        return self._names[value]

    def inputs(self, outputs: Sequence[Expr], given: Collection[Expr] = ()) -> set[Expr]:
        """Return the symbols that `outputs` depend on, and that are `given` or that no step defines."""
        return {name for name in self._needed(outputs, given) if name in given or name not in self._steps}

    def derivative(self, output: Expr, rates: Mapping[Expr, Expr]) -> Expr:
        """Return the rate of change of `output`, given those of some inputs or steps (forward mode)."""
        known = dict(rates)
        for name, value in self.steps([output]):
            if name in rates:
                continue
            moving = sorted(value.free_symbols & known.keys(), key=str)
            known[name] = self.let(sum(value.diff(symbol) * known[symbol] for symbol in moving))
        return sp.sympify(known.get(output, 0))

    def gradient(self, output: Expr) -> dict[Expr, Expr]:
        """Return the derivative by each input, for a few times the work of `output` itself (reverse mode)."""
        adjoints: dict[Expr, Expr] = {output: sp.S.One}
        for name, value in reversed(self.steps([output])):
            adjoint = self.let(adjoints.get(name, 0))
            for symbol in sorted(value.free_symbols, key=str):
                adjoints[symbol] = adjoints.get(symbol, 0) + adjoint * value.diff(symbol)
        return {symbol: self.let(adjoints.get(symbol, 0)) for symbol in sorted(self.inputs([output]), key=str)}

    def lepton(self, value: Expr) -> str:
        """Write one step in OpenMM's language. It must hold no comparison."""
        return _LeptonPrinter().doprint(value).replace("maximum(", "max(")

    def even_in(self, outputs: Sequence[Expr], inputs: set[Expr]) -> bool:
        """Return whether negating all of `inputs` at once is sure to leave `outputs` as they are."""
        odd = set(inputs)
        for name, value in self.steps(outputs):
            flipped = value.xreplace({symbol: -symbol for symbol in odd})
            if flipped == -value:
                odd.add(name)
            elif flipped != value:
                return False
        return odd.isdisjoint(outputs)

    def source(self, arguments: Sequence[Expr], outputs: Sequence[Expr], function: str = "evaluate") -> str:
        """Write a Python function. It holds only our own symbols, numbers and function names, no user's text."""
        printer = _Printer()
        lines = [f"def {function}({', '.join(map(str, arguments))}):"]
        lines += [f"    {name} = {printer.doprint(value)}" for name, value in self.steps(outputs, set(arguments))]
        lines.append(f"    return ({''.join(printer.doprint(output) + ', ' for output in outputs)})")
        return "\n".join(lines)

    def _needed(self, outputs: Sequence[Expr], given: Collection[Expr]) -> set[Expr]:
        needed = {symbol for output in outputs for symbol in output.free_symbols}
        for name in reversed(self._steps):
            if name in needed and name not in given:
                needed |= self._steps[name].free_symbols
        return needed

    def steps(self, outputs: Sequence[Expr], given: Collection[Expr] = ()) -> list[tuple[Expr, Expr]]:
        """Return the steps that `outputs` need, in order, each as a name and its value."""
        needed = self._needed(outputs, given).difference(given)
        return [(name, value) for name, value in self._steps.items() if name in needed]


class _Printer(StrPrinter):
    def _print(self, expr: Expr, **options: object) -> str:
        if isinstance(expr, Inline):
            return expr.template.format(*(self._print(argument) for argument in expr.args))
        if isinstance(expr, sp.Number | sp.NumberSymbol):
            return repr(float(expr))
        if isinstance(expr, sp.Pow):
            return self._power(self._print(expr.base), expr.exp)
        if isinstance(expr, sp.Mul):
            sign, factors = ("-", expr.args[1:]) if expr.args[0] == -1 else ("", expr.args)
            return sign + "*".join(f"({self._print(factor)})" for factor in factors)
        return super()._print(expr, **options)

    def _power(self, base: str, exponent: Expr) -> str:
        """Small powers become products, of one reciprocal and one root that a compiler can share between them."""
        if not (exponent.is_Rational and exponent.q <= 2 and abs(exponent.p) <= 256):
            return f"power({base}, {self._print(exponent)})"  # Python's ** may give a complex number
        base = f"sqrt({base})" if exponent.q == 2 else f"({base})"
        base = f"(1.0/{base})" if exponent.p < 0 else base
        return base if abs(exponent.p) == 1 else f"({base}**{abs(exponent.p)})"


class _LeptonPrinter(_Printer):
    def _power(self, base: str, exponent: Expr) -> str:
        return f"(({base})^({self._print(exponent)}))"
