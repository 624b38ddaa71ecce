"""Distances, angles and dihedrals between atoms, written into a program, with the nearest periodic image."""

import itertools

import sympy as sp

from openmm_rare._model.arrays import Array
from openmm_rare._model.functions import Angle, Expr, Root, nearest_integer
from openmm_rare._model.program import Program

Vector = list[Expr]


class Geometry:
    def __init__(self, program: Program, dimensions: int, box: Array | None) -> None:
        self._let = program.let
        self._dimensions = dimensions
        self._box = box
        self.positions: dict[Expr, tuple[int, int]] = {}
        self.velocities: dict[Expr, tuple[int, int]] = {}

    def position(self, atom: int, axis: int) -> Expr:
        if axis >= self._dimensions:
            return sp.S.Zero
        symbol = sp.Symbol(f"x{atom}_{axis}", real=True)
        self.positions[symbol] = (atom, axis)
        return symbol

    def velocity_of(self, position: Expr) -> Expr:
        atom, axis = self.positions[position]
        symbol = sp.Symbol(f"v{atom}_{axis}", real=True)
        self.velocities[symbol] = (atom, axis)
        return symbol

    def distance(self, a: int, b: int) -> Expr:
        return self._length(self.displacement(a, b))

    def angle(self, a: int, b: int, c: int) -> Expr:
        """The angle at b, in [0, pi]."""
        first, second = self.displacement(b, a), self.displacement(b, c)
        return Angle(self._length(self._cross(first, second)), self._dot(first, second))

    def dihedral(self, a: int, b: int, c: int, d: int) -> Expr:
        """The dihedral about b-c in (-pi, pi], with the sign that IUPAC, OpenMM and MDTraj use."""
        first, axis, last = self.displacement(a, b), self.displacement(b, c), self.displacement(c, d)
        near, far = self._cross(first, axis), self._cross(axis, last)
        return Angle(self._let(self._length(axis) * self._dot(first, far)), self._dot(near, far))

    def coordination_moment(self, atoms: list[int], reach: Expr, power: int) -> Expr:
        """A central moment of the atoms' numbers of neighbours, to which a pair adds 1 / (1 + (r / reach)^6)."""
        numbers = dict.fromkeys(atoms, sp.S.Zero)
        for pair in itertools.combinations(atoms, 2):
            vector = self.displacement(*pair)
            bond = self._let(1 / (1 + self._let(self._dot(vector, vector) / reach**2) ** 3))
            numbers |= {atom: numbers[atom] + bond for atom in pair}
        counts = [self._let(number) for number in numbers.values()]
        mean = self._let(sum(counts) / len(counts))
        return self._let(sum(self._let(count - mean) ** power for count in counts) / len(counts))

    def displacement(self, start: int, end: int) -> Vector:
        vector = [self._let(self.position(end, axis) - self.position(start, axis)) for axis in range(3)]
        if self._box is not None:
            # OpenMM's box vectors are in reduced form, so one pass from the last to the first finds the image.
            for axis in reversed(range(self._dimensions)):
                edge = self._box[axis].tolist()
                shift = self._let(nearest_integer(vector[axis] / edge[axis]))
                vector = [self._let(part - shift * size) for part, size in zip(vector, edge, strict=True)]
        return vector

    def _dot(self, first: Vector, second: Vector) -> Expr:
        return self._let(sum(a * b for a, b in zip(first, second, strict=True)))

    def _cross(self, first: Vector, second: Vector) -> Vector:
        return [self._let(first[i] * second[j] - first[j] * second[i]) for i, j in ((1, 2), (2, 0), (0, 1))]

    def _length(self, vector: Vector) -> Expr:
        return self._let(Root(self._dot(vector, vector)))
