"""GROMACS's virtual sites as OpenMM's."""

from collections.abc import Sequence
from math import cos, radians, sin
from typing import Any, NamedTuple

import openmm as mm

from openmm_rare._systems.formats.gromacs.text import Line

_PARAMETERS = {(1, 1): 0, (2, 1): 1, (2, 2): 1, (3, 1): 2, (3, 2): 2, (3, 3): 2, (3, 4): 3}  # by parents and function


class Site(NamedTuple):
    """A virtual site, with atoms counted from the start of its molecule."""

    atom: int
    parents: tuple[int, ...]
    kind: Any  # a subclass of VirtualSite
    arguments: tuple[Any, ...]  # those after the parents

    def at(self, offset: int) -> mm.VirtualSite:
        """Return the site for the molecule that starts at `offset`."""
        parents = [offset + parent for parent in self.parents]
        return self.kind(*([parents] if self.kind is mm.LocalCoordinatesSite else parents), *self.arguments)


def atom_indices(line: Line, columns: Sequence[int], atoms: int) -> tuple[int, ...]:
    """Return the atoms in some columns of a line, counted from 0, in a molecule of `atoms` atoms."""
    try:
        found = tuple([int(line.fields[column]) - 1 for column in columns])
    except (ValueError, IndexError):
        raise line.error(f"it needs the numbers of {len(columns)} atoms. Complete the line.") from None
    if not found or min(found) < 0 or max(found) >= atoms:
        raise line.error(f"its molecule type has atoms 1 to {atoms}. Correct it, or move it to its own molecule type.")
    return found


def read_site(section: str, line: Line, masses: Sequence[float]) -> Site:
    """Return the site on a line of one of the virtual_sites sections."""
    if section == "virtual_sitesn":
        return _centre(line, masses)
    count = int(section[-1])
    atom, *others = atom_indices(line, range(count + 1), len(masses))
    parents, function = tuple(others), line.integer(count + 1) if len(line.fields) > count + 1 else 1
    if (count, function) not in _PARAMETERS:
        raise line.error(f"OpenMM has no [ {section} ] of function {function}. Make the topology without such sites.")
    if count > 1 and len(line.fields) <= count + 2:
        raise line.error("the site's parameters are left to grompp. Write them out, or run pdb2gmx without -vsite.")
    values = line.numbers(count + 2, _PARAMETERS[count, function])
    if function == 1:
        return _average(atom, parents, (1 - sum(values), *values))
    if function == 4:
        return Site(atom, parents, mm.OutOfPlaneSite, values)
    frame: tuple[Any, ...]
    if count == 2:
        frame = ([1, 0], [-1, 1], [0, 0], mm.Vec3(values[0], 0, 0))
    elif function == 2:
        frame = ([1, 0, 0], [-1, 1 - values[0], values[0]], [0, 0, 0], mm.Vec3(values[1], 0, 0))
    else:
        angle, distance = radians(values[0]), values[1]
        frame = ([1, 0, 0], [-1, 1, 0], [0, -1, 1], mm.Vec3(distance * cos(angle), distance * sin(angle), 0))
    return Site(atom, parents, mm.LocalCoordinatesSite, frame)


def _centre(line: Line, masses: Sequence[float]) -> Site:
    function = line.integer(1)
    if function not in (1, 2, 3):
        raise line.error("[ virtual_sitesn ] has no such function. Give 1, 2 or 3.")
    columns = range(2, len(line.fields), 2 if function == 3 else 1)
    atom, *parents = atom_indices(line, [0, *columns], len(masses))
    if function == 3:
        weights = [line.numbers(column + 1, 1)[0] for column in columns]
    else:
        weights = [masses[parent] if function == 2 else 1.0 for parent in parents]
    if not (total := sum(weights)):
        raise line.error("the weights of the site's atoms add up to zero. Correct them.")
    return _average(atom, tuple(parents), tuple(weight / total for weight in weights))


def _average(atom: int, parents: tuple[int, ...], weights: tuple[float, ...]) -> Site:
    if len(parents) == 1:
        return Site(atom, parents * 2, mm.TwoParticleAverageSite, (1.0, 0.0))
    if len(parents) <= 3:
        return Site(
            atom, parents, mm.TwoParticleAverageSite if len(parents) == 2 else mm.ThreeParticleAverageSite, weights
        )
    no_axis = [0.0] * len(parents)
    return Site(atom, parents, mm.LocalCoordinatesSite, (list(weights), no_axis, no_axis, mm.Vec3(0, 0, 0)))
