"""Elements, for files that give only names and masses."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

from openmm import app, unit

_HYDROGEN = 1.008
_HEAVIEST_HYDROGEN = 4.6  # dalton, after repartitioning
_UNITED = 4.2  # dalton: the hydrogens that a united atom may hold
_TOLERANCE = 0.06  # dalton


def infer_elements(
    names: Sequence[str], masses: Sequence[float], bonds: Iterable[tuple[int, int]]
) -> list[app.Element | None]:
    """Return the element of each atom, or None for a massless site or a coarse-grained bead.

    Mass that was moved onto hydrogens is first given back. Then the name decides if the mass allows it, and else the
    mass alone, so CA is carbon or calcium, and a united CH2 is not nitrogen.
    """
    bonds, restored = list(bonds), list(masses)
    partners = Counter(atom for bond in {frozenset(bond) for bond in bonds} for atom in bond)
    # A methyl carbon that has given its mass to three hydrogens can be lighter than they are.
    light = [
        0.5 < mass < _HEAVIEST_HYDROGEN
        and (partners[atom] < 3 or names[atom].lstrip("0123456789").upper().startswith("H"))
        and (atom in partners or not names[atom].upper().startswith("HE"))
        for atom, mass in enumerate(masses)
    ]
    for first, second in bonds:
        for hydrogen, heavy in ((first, second), (second, first)):
            if light[hydrogen] and not light[heavy] and masses[heavy] > 0.5:
                restored[heavy] += masses[hydrogen] - _HYDROGEN
    return [
        app.element.hydrogen if is_light else _element(name, round(mass, 3), round(restored_mass, 3))
        for name, mass, restored_mass, is_light in zip(names, masses, restored, light, strict=True)
    ]


@cache
def _element(name: str, mass: float, restored: float) -> app.Element | None:
    if mass <= 0.5:
        return None
    weights = _weights()
    letters = re.sub(r"^[^A-Z]*", "", name.upper())
    for symbol in (letters[:2], letters[:1]):
        # Heavy hydrogens may also have been made without taking mass from their neighbours.
        if symbol in weights and any(-0.5 < one - weights[symbol] < _UNITED for one in (restored, mass)):
            return app.Element.getBySymbol(symbol)
    nearest = min(weights, key=lambda symbol: abs(weights[symbol] - restored))
    return app.Element.getBySymbol(nearest) if abs(weights[nearest] - restored) < _TOLERANCE else None


@cache
def _weights() -> dict[str, float]:
    elements = map(app.Element.getByAtomicNumber, range(1, 93))
    return {element.symbol.upper(): element.mass.value_in_unit(unit.dalton) for element in elements}
