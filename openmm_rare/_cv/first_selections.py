"""Selections as input rules 1 read them, with MDTraj. Only the runs that began under those rules use this."""

from typing import Any

from openmm_rare._errors import InputError


class FirstSelector:
    """Turns a selection string into atom indices, for a topology of OpenMM or of MDTraj."""

    def __init__(self, topology: Any) -> None:
        self._topology = topology

    def __call__(self, text: str) -> list[int]:
        import mdtraj  # slow to import

        if not isinstance(self._topology, mdtraj.Topology):
            self._topology = mdtraj.Topology.from_openmm(self._topology)
        return _select(self._topology, text)

    def labels(self, atoms: list[int]) -> list[tuple[int, str]]:
        """Return, for each atom, the rank of its residue among those of `atoms`, and its name."""
        self("all")
        found = [self._topology.atom(index) for index in atoms]
        places = {residue: place for place, residue in enumerate(dict.fromkeys(atom.residue.index for atom in found))}
        return [(places[atom.residue.index], atom.name) for atom in found]


def _select(topology: Any, text: str) -> list[int]:
    try:
        atoms = topology.select(text).tolist()
    except Exception as error:  # from its parser, or from the code that it makes
        raise InputError(f"MDTraj cannot read the selection '{text}'. Write it like 'all' or 'name CA'.") from error
    if not atoms:
        raise InputError(f"the selection '{text}' matches no atom. Check it against the structure.")
    return atoms
