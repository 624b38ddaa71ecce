"""Generated functions of a frame, run on plain floats for one frame and on NumPy arrays for many."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.measures import Measure

_COMMON = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "sqrt", "floor")


def _special(name: str) -> Callable[[Array], Array]:
    def apply(values: Array) -> Array:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(values)

    return apply


_FOR_FLOATS = {name: getattr(math, name) for name in (*_COMMON, "erf", "erfc", "inf")} | {
    "power": math.pow,
    "maximum": lambda a, b: b if a < b or b != b else a,
    "where": lambda condition, yes, no: yes if condition else no,
}
_FOR_ARRAYS = {name: getattr(np, name) for name in (*_COMMON, "inf", "power", "maximum", "where")} | {
    name: _special(name) for name in ("erf", "erfc")
}


@cache
def _compile(source: str, vectorized: bool) -> Callable[..., tuple[Any, ...]]:
    namespace: dict[str, Any] = {"__builtins__": {"abs": abs}, **(_FOR_ARRAYS if vectorized else _FOR_FLOATS)}
    exec(source, namespace)
    return namespace["evaluate"]


@dataclass(frozen=True)
class Kernel:
    """A generated function of a frame, as Python source, with the inputs that it takes.

    `source` takes the listed (atom, axis) components of the positions, then those of the on-step velocities, then the
    outputs of the measures, and then those of their time derivatives.
    """

    source: str
    position_inputs: tuple[tuple[int, int], ...]
    velocity_inputs: tuple[tuple[int, int], ...]
    measured: tuple[Measure, ...] = ()
    measured_rates: tuple[Measure, ...] = ()

    def one(self, positions: Array, velocities: Array) -> tuple[float, ...]:
        """Return the outputs for one frame of shape (atoms, axes)."""
        arguments = [*map(positions.item, self.position_inputs), *map(velocities.item, self.velocity_inputs)]
        if self.measured or self.measured_rates:
            arguments += map(float, self._measure(positions, velocities))
        try:
            return _compile(self.source, False)(*arguments)
        except (ArithmeticError, ValueError):  # floats raise where arrays give inf or NaN
            return tuple(float(output) for output in self.many(positions, velocities))

    def many(self, positions: Array, velocities: Array) -> tuple[Array, ...]:
        """Return the outputs for frames of shape (..., atoms, axes), each of shape (...)."""
        arguments = [positions[..., atom, axis] for atom, axis in self.position_inputs]
        arguments += [velocities[..., atom, axis] for atom, axis in self.velocity_inputs]
        arguments += self._measure(positions, velocities)
        with np.errstate(all="ignore"):
            outputs = _compile(self.source, True)(*arguments)
        return tuple(np.broadcast_to(output, positions.shape[:-2]) for output in outputs)

    def _measure(self, positions: Array, velocities: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            found = [measure.values(positions) for measure in self.measured]
            found += [measure.rates(positions, velocities) for measure in self.measured_rates]
        return [output for outputs in found for output in outputs]
