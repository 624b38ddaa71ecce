"""GROMACS's bonded terms as OpenMM forces."""

from collections.abc import Iterator, Sequence
from math import cos, isqrt, pi, radians
from typing import Any

import openmm as mm

from openmm_rare._systems.formats.gromacs.molecules import Term
from openmm_rare._systems.formats.gromacs.parameters import Values

# By the number of atoms and the function: the force's name, its energy, and its parameters in the file's order.
_CUSTOM = {
    (2, 2): ("GROMOSBondForce", "0.25*k*(r^2-r0^2)^2", "r0 k"),
    (2, 3): ("MorseBondForce", "depth*(1-exp(-beta*(r-r0)))^2", "r0 depth beta"),
    (2, 4): ("CubicBondForce", "k*(r-r0)^2*(1+cubic*(r-r0))", "r0 k cubic"),
    (2, 7): ("FENEBondForce", "-0.5*k*r0^2*log(1-(r/r0)^2)", "r0 k"),
    (2, 10): (
        "RestraintBondForce",
        "0.5*k*(min(r-low,0)^2+max(r-up1,0)^2-max(r-up2,0)^2)",
        "low up1 up2 k",
    ),
    (3, 2): ("GROMOSAngleForce", "0.5*k*(cos(theta)-cos(theta0))^2", "theta0 k"),
    (3, 6): ("QuarticAngleForce", "c0+d*(c1+d*(c2+d*(c3+d*c4))); d=theta-theta0", "theta0 c0 c1 c2 c3 c4"),
    (3, 10): ("RestrictedAngleForce", "0.5*k*(cos(theta)-cos(theta0))^2/sin(theta)^2", "theta0 k"),
    (4, 2): (
        "HarmonicTorsionForce",
        f"0.5*k*(d-{2 * pi!r}*floor(d/{2 * pi!r}+0.5))^2; d=theta-theta0",
        "theta0 k",
    ),
}
_WORDS = {2: "Bond", 3: "Angle", 4: "Torsion"}
_Entry = tuple[Any, tuple[int, ...], tuple[Any, ...]]  # the method of a force that adds it, its atoms and the rest


class BondedForces:
    """Adds terms to a System, and makes each force when its first term comes."""

    def __init__(self, system: mm.System) -> None:
        self._system = system
        self._forces: dict[Any, Any] = {}
        self._maps: dict[Values, int] = {}

    def add(self, terms: Sequence[Term], offsets: Sequence[int]) -> None:
        """Add bonds, angles, dihedrals and maps to each of the molecules that start at `offsets`."""
        entries = [entry for term in terms for entry in self._entries(term)]
        for offset in offsets:
            for add, atoms, values in entries:
                add(*[offset + atom for atom in atoms], *values)

    def _entries(self, term: Term) -> Iterator[_Entry]:
        function, atoms, values = term
        count = len(atoms)
        if (count, function) in _CUSTOM:
            first = values[0] if count == 2 else radians(values[0])
            yield getattr(self._custom(count, function), f"add{_WORDS[count]}"), atoms, ((first, *values[1:]),)
        elif count == 2:
            if function != 5:
                yield self._force(mm.HarmonicBondForce).addBond, atoms, values
        elif count == 3:
            yield self._force(mm.HarmonicAngleForce).addAngle, atoms, (radians(values[0]), values[1])
            if function == 5 and values[3]:
                yield self._force(mm.HarmonicBondForce).addBond, atoms[::2], values[2:]
        elif count == 5:
            force, index = self._force(mm.CMAPTorsionForce), self._map(values)
            yield (lambda *both: force.addTorsion(index, *both)), atoms[:4] + atoms[1:], ()
        elif function in (3, 5):
            if any(values):
                series = values if function == 3 else _from_fourier(*values)
                yield self._force(mm.RBTorsionForce).addTorsion, atoms, series
        elif values[1] and not values[2]:  # OpenMM has no multiplicity 0, which is a constant
            constant = values[1] * (1 + cos(radians(values[0])))
            yield self._force(mm.RBTorsionForce).addTorsion, atoms, (constant, 0, 0, 0, 0, 0)
        elif values[1]:
            phase, height, periods = values
            phase = radians(-phase if periods < 0 else phase)
            yield self._force(mm.PeriodicTorsionForce).addTorsion, atoms, (abs(int(periods)), phase, height)

    def _force(self, kind: Any) -> Any:
        if kind not in self._forces:
            self._forces[kind] = kind()
            self._system.addForce(self._forces[kind])
        return self._forces[kind]

    def _custom(self, count: int, function: int) -> Any:
        if (count, function) not in self._forces:
            name, energy, parameters = _CUSTOM[count, function]
            force = self._forces[count, function] = getattr(mm, f"Custom{_WORDS[count]}Force")(energy)
            force.setName(name)
            for parameter in parameters.split():
                getattr(force, f"addPer{_WORDS[count]}Parameter")(parameter)
            self._system.addForce(force)
        return self._forces[count, function]

    def _map(self, values: Values) -> int:
        """Return the index of a map. GROMACS's starts at -180 degrees with psi fastest, OpenMM's at 0 with phi."""
        if values not in self._maps:
            size = isqrt(len(values))
            turned = [(step + size // 2) % size for step in range(size)]
            energies = [values[size * phi + psi] for psi in turned for phi in turned]
            self._maps[values] = self._force(mm.CMAPTorsionForce).addMap(size, energies)
        return self._maps[values]


def _from_fourier(f1: float, f2: float, f3: float, f4: float) -> Values:
    """Return the Ryckaert-Bellemans coefficients of a Fourier dihedral."""
    return f2 + (f1 + f3) / 2, (3 * f3 - f1) / 2, 4 * f4 - f2, -2 * f3, -4 * f4, 0.0
