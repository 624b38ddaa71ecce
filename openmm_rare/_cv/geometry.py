"""Distances, angles and dihedrals between points, written into a program, with the nearest periodic image."""

import itertools

import sympy as sp

from openmm_rare._arrays import Array
from openmm_rare._cv.functions import Angle, Expr, Larger, Magnitude, Root, nearest_integer
from openmm_rare._cv.measures import Measure
from openmm_rare._cv.molecules import triclinic_shifts
from openmm_rare._cv.program import Program

Vector = list[Expr]
Point = int | Vector  # an atom, or any place


class Geometry:
    """Writes geometric quantities into a program, and keeps track of the input symbols that they use."""

    def __init__(self, program: Program, dimensions: int, box: Array | None) -> None:
        self._let = program.let
        self.dimensions = dimensions
        self.box = box
        self.triclinic_shifts = [] if box is None else triclinic_shifts(box[:dimensions, :dimensions]).tolist()
        self.positions: dict[Expr, tuple[int, int]] = {}
        self.velocities: dict[Expr, tuple[int, int]] = {}
        self.measured: dict[Measure, Vector] = {}  # the symbols of its outputs
        self.measured_rates: dict[Measure, Vector] = {}

    def measure(self, measure: Measure) -> Vector:
        """Return the input symbols that stand for a measure's outputs."""
        symbols = sp.symbols(f"m{len(self.measured)}_:{measure.outputs}", real=True)
        return self.measured.setdefault(measure, list(symbols))

    def position(self, atom: Point, axis: int) -> Expr:
        """Return one coordinate of an atom or a point. It is 0 along an axis that the system lacks."""
        if axis >= self.dimensions:
            return sp.S.Zero
        if isinstance(atom, list):
            return atom[axis]
        symbol = sp.Symbol(f"x{atom}_{axis}", real=True)
        self.positions[symbol] = (atom, axis)
        return symbol

    def velocity_of(self, position: Expr) -> Expr:
        """Return the input symbol for the time derivative of a coordinate, or of a measure's output."""
        for measure, outputs in self.measured.items():
            if position in outputs:
                self.measured_rates[measure] = [sp.Symbol(f"d{output}", real=True) for output in outputs]
                return self.measured_rates[measure][outputs.index(position)]
        atom, axis = self.positions[position]
        symbol = sp.Symbol(f"v{atom}_{axis}", real=True)
        self.velocities[symbol] = (atom, axis)
        return symbol

    def distance(self, a: Point, b: Point) -> Expr:
        return self._let(Root(self._squared_distance(a, b)))

    def least_distance(self, pairs: list[tuple[int, int]]) -> Expr:
        first, *others = (self._squared_distance(*pair) for pair in pairs)
        for square in others:
            first = self._let(-Larger(-first, -square))
        return self._let(Root(first))

    def angle(self, a: Point, b: Point, c: Point) -> Expr:
        """Return the angle at b, in [0, pi]."""
        first, second = self.displacement(b, a), self.displacement(b, c)
        return Angle(self._length(self._cross(first, second)), self._dot(first, second))

    def dihedral(self, a: Point, b: Point, c: Point, d: Point) -> Expr:
        """Return the dihedral about b-c in (-pi, pi], with the sign that IUPAC, OpenMM and MDTraj use."""
        first, axis, last = self.displacement(a, b), self.displacement(b, c), self.displacement(c, d)
        near, far = self._cross(first, axis), self._cross(axis, last)
        return Angle(self._let(self._length(axis) * self._dot(first, far)), self._dot(near, far))

    def coordination_moment(self, atoms: list[int], r0: Expr, power: int) -> Expr:
        """Return a central moment of the atoms' numbers of neighbours."""
        numbers = dict.fromkeys(atoms, sp.S.Zero)
        for pair in itertools.combinations(atoms, 2):
            bond = self.bond(*pair, r0)
            numbers |= {atom: numbers[atom] + bond for atom in pair}
        counts = [self._let(number) for number in numbers.values()]
        mean = self._let(sum(counts) / len(counts))
        return self._let(sum(self._let(count - mean) ** power for count in counts) / len(counts))

    def bond(self, a: int, b: int, r0: Expr) -> Expr:
        """Return what a pair adds to a number of neighbours: 1 / (1 + (r / r0)^6)."""
        return self._let(1 / (1 + self._let(self._squared_distance(a, b) / r0**2) ** 3))

    def gathered(self, atoms: list[int], molecules: list[int]) -> list[Vector]:
        """Return the atoms' positions, with each molecule in the image that is nearest to the first."""
        places = [[self.position(atom, axis) for axis in range(3)] for atom in atoms]
        if self.box is None or len(set(molecules)) == 1:
            return places
        centres, shifts = {}, {}
        for molecule in dict.fromkeys(molecules):
            own = [place for place, number in zip(places, molecules, strict=True) if number == molecule]
            centres[molecule] = centre = self.mean(own, [1 / len(own)] * len(own))
            first, nearest = centres[molecules[0]], self.displacement(centres[molecules[0]], centre)
            shifts[molecule] = [self._let(first[axis] + nearest[axis] - centre[axis]) for axis in range(3)]
        return [
            [self._let(part + shift) for part, shift in zip(place, shifts[molecule], strict=True)]
            for place, molecule in zip(places, molecules, strict=True)
        ]

    def shifted(self, atoms: list[int], shifts: list[list[float]]) -> list[Vector]:
        """Return the atoms' positions, each moved by a fixed vector."""
        return [
            [self._let(self.position(atom, axis) + shift[axis]) for axis in range(3)]
            for atom, shift in zip(atoms, shifts, strict=True)
        ]

    def mean(self, places: list[Vector], shares: list[float]) -> Vector:
        """Return the weighted mean of points, for `shares` that sum to 1."""
        weighted = list(zip(places, shares, strict=True))
        return [self._let(sp.Add(*(share * place[axis] for place, share in weighted))) for axis in range(3)]

    def spread(self, places: list[Vector], shares: list[float]) -> Expr:
        """Return the weighted root mean square distance of points from their mean."""
        centre = self.mean(places, shares)
        arms = ([self._let(place[axis] - centre[axis]) for axis in range(3)] for place in places)
        squares = (share * self._dot(arm, arm) for arm, share in zip(arms, shares, strict=True))
        return self._let(Root(self._let(sp.Add(*squares))))

    def displacement(self, start: Point, end: Point) -> Vector:
        """Return the vector from `start` to the nearest image of `end`."""
        vector = [self._let(self.position(end, axis) - self.position(start, axis)) for axis in range(3)]
        if self.box is not None:
            # OpenMM's box vectors are in reduced form, so one pass from the last to the first finds the image. In a
            # triclinic box it is the nearest only up to half of the least height, which is enough for an angle.
            for axis in reversed(range(self.dimensions)):
                edge = self.box[axis].tolist()
                shift = self._let(nearest_integer(vector[axis] / edge[axis]))
                vector = [self._let(part - shift * size) for part, size in zip(vector, edge, strict=True)]
        return vector

    def _squared_distance(self, a: Point, b: Point) -> Expr:
        vector, saving = self.displacement(a, b), sp.S.Zero
        for shift in self.triclinic_shifts:
            along = self._let(sum(part * size for part, size in zip(vector, shift, strict=False)))
            saving = self._let(Larger(saving, 2 * Magnitude(along) - sum(size**2 for size in shift)))
        return self._let(self._dot(vector, vector) - saving)

    def _dot(self, first: Vector, second: Vector) -> Expr:
        return self._let(sum(a * b for a, b in zip(first, second, strict=True)))

    def _cross(self, first: Vector, second: Vector) -> Vector:
        return [self._let(first[i] * second[j] - first[j] * second[i]) for i, j in ((1, 2), (2, 0), (0, 1))]

    def _length(self, vector: Vector) -> Expr:
        return self._let(Root(self._dot(vector, vector)))
