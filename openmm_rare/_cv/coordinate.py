"""An order parameter that a force can act on: a continuous function of the positions, with its gradient."""

import math
import re
from dataclasses import dataclass

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.functions import JUMPING, Angle, Expr, Root
from openmm_rare._cv.groups import WRITTEN_ATOMS, WRITTEN_PAIRS
from openmm_rare._cv.kernel import Kernel
from openmm_rare._cv.variables import Variables
from openmm_rare._errors import InputError

_MOST_TERMS = 20_000  # Lepton writes out a definition wherever it is used, and differentiates the whole
_NO_GRADIENT = "reactive flux pushes the system along the order parameter, which needs a gradient"


@dataclass(frozen=True)
class Coordinate:
    """A differentiable order parameter q, as a kernel and as steps for OpenMM's parser, Lepton."""

    kernel: Kernel  # gives the value, and then its derivative by each of the kernel's inputs
    steps: tuple[tuple[str, str], ...]  # assignments for Lepton, from the kernel's inputs to the value, which is last

    @property
    def atoms(self) -> list[int]:
        return sorted({atom for atom, _ in self.kernel.position_inputs})

    def read(self, positions: Array) -> tuple[Array, Array]:
        """Return the value and the gradient, for positions of shape (..., atoms, axes)."""
        value, *slopes = self.kernel.many(positions, positions)
        gradient = np.zeros(positions.shape)
        for (atom, axis), slope in zip(self.kernel.position_inputs, slopes, strict=True):
            gradient[..., atom, axis] = slope
        return value, gradient

    def lepton(self) -> str:
        """Return definitions for a CustomCompoundBondForce over `atoms`, of which the first is named q."""
        sizes: dict[str, int] = {}
        for name, text in self.steps:
            sizes[name] = sum(sizes.get(word, 1) for word in re.findall(r"\w+", text))
        if sizes["q"] > _MOST_TERMS:
            raise InputError("this is too long for OpenMM to differentiate. Use a simpler one.", "sampling.order")
        numbers = {atom: number for number, atom in enumerate(self.atoms, start=1)}
        text = "; ".join(f"{name}={value}" for name, value in reversed(self.steps))
        return re.sub(r"\bx(\d+)_(\d)\b", lambda found: f"{'xyz'[int(found[2])]}{numbers[int(found[1])]}", text)


def build_coordinate(variables: Variables, order: Expr) -> Coordinate:
    """Differentiate the order parameter. Raise InputError unless it is a continuous function of the positions."""
    program = variables.program
    if variables.uses_velocities(order):
        raise InputError(f"{_NO_GRADIENT} in the positions alone. Remove ddt(), or use retis.")
    if variables.kernel([order]).measured:
        raise InputError(
            f"{_NO_GRADIENT}. There is none here for rmsd, native_contacts, potential_energy, your own code, groups of "
            f"over {WRITTEN_ATOMS} atoms or a coordination of over {WRITTEN_PAIRS} pairs. Select fewer, or use retis."
        )
    steps = dict(program.steps([order]))
    if any(value.has(*JUMPING) for value in steps.values()):
        raise InputError(
            f"{_NO_GRADIENT}. With step, floor, ceil, delta or select it can jump. "
            "Write it with smooth functions, abs, min and max, or use retis."
        )
    slopes = program.gradient(order)
    if not any(slope != 0 for slope in slopes.values()):
        raise InputError(f"{_NO_GRADIENT}, and this one is constant. Make it depend on the positions.")
    plain = variables.kernel([order])
    inputs = (variables.position(*place) for place in plain.position_inputs)
    kernel = variables.kernel([order, *(slopes[symbol] for symbol in inputs)])
    written = [(str(name), program.lepton(value)) for name, value in steps.items()]
    for name, value in steps.items():
        # An angle whose sine is a length stays between 0 and pi.
        if isinstance(value, Angle) and not isinstance(steps.get(value.args[0]), Root) and _winds(plain, str(name)):
            raise InputError(
                f"{_NO_GRADIENT}, and a dihedral jumps from pi to -pi. "
                "Use its distance from the product, as in -angular_distance(phi, 1.0), or its cosine."
            )
    return Coordinate(kernel, (*written, ("q", str(order))))


def _winds(kernel: Kernel, angle: str) -> bool:
    """Return whether the value changes when one of its steps, an angle, makes a whole turn."""
    source = kernel.source.replace(f" {angle} = ", f" {angle} = {2 * math.pi!r} + ")
    turned = Kernel(source, kernel.position_inputs, ())
    points = np.random.default_rng(0).random((20, 1 + max(atom for atom, _ in kernel.position_inputs), 3))
    return not np.allclose(kernel.many(points, points)[0], turned.many(points, points)[0], equal_nan=True)
