"""Groups of atoms, from MDTraj's selection strings."""

from typing import Any

from openmm_rare._errors import InputError


def select(topology: Any, text: str) -> list[int]:
    """`topology` is OpenMM's or MDTraj's."""
    import mdtraj  # slow to import

    if not isinstance(topology, mdtraj.Topology):
        topology = mdtraj.Topology.from_openmm(topology)
    try:
        atoms = topology.select(text).tolist()
    except (ValueError, TypeError) as error:
        raise InputError(f"MDTraj cannot read the selection '{text}'. Write it like 'all' or 'name CA'.") from error
    if not atoms:
        raise InputError(f"the selection '{text}' matches no atom. Check it against the structure.")
    return atoms
