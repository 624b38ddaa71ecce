"""Groups of atoms, from MDTraj's selection strings."""

from typing import Any

from openmm_rare._errors import InputError


class Selector:
    """For a topology of OpenMM or of MDTraj."""

    def __init__(self, topology: Any) -> None:
        self._topology = topology

    def __call__(self, text: str) -> list[int]:
        import mdtraj  # slow to import

        if not isinstance(self._topology, mdtraj.Topology):
            self._topology = mdtraj.Topology.from_openmm(self._topology)
        return _select(self._topology, text)


def _select(topology: Any, text: str) -> list[int]:
    try:
        atoms = topology.select(text).tolist()
    except Exception as error:  # from its parser, or from the code that it makes
        raise InputError(f"MDTraj cannot read the selection '{text}'. Write it like 'all' or 'name CA'.") from error
    if not atoms:
        raise InputError(f"the selection '{text}' matches no atom. Check it against the structure.")
    return atoms
