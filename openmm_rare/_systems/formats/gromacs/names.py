"""What the atoms of GROMACS molecules are called: in OpenMM's standard names, and in the file's own."""

from itertools import groupby

from openmm import app

from openmm_rare._systems.file_labels import FileLabels
from openmm_rare._systems.formats.gromacs.molecules import Molecule
from openmm_rare._systems.formats.gromacs.nonbonded import Blocks


def standard_topology(blocks: Blocks) -> app.Topology:
    """Return a Topology with a chain for each molecule. Water is HOH, whatever the file calls it."""
    topology = app.Topology()
    for molecule, offsets in blocks:
        residues = _standard_residues(molecule)
        for _ in offsets:
            chain, atoms = topology.addChain(), []
            for residue_name, members in residues:
                residue = topology.addResidue(residue_name, chain)
                atoms += [topology.addAtom(name, element, residue) for name, element in members]
            for first, second in molecule.links:
                topology.addBond(atoms[first], atoms[second])
    return topology


def _standard_residues(molecule: Molecule) -> list[tuple[str, list[tuple[str, app.Element | None]]]]:
    app.PDBFile._loadNameReplacementTables()
    residues = []
    for (*_, name), members in groupby(zip(molecule.atoms, molecule.elements, strict=True), lambda one: one[0].residue):
        name = "HOH" if molecule.is_water else app.PDBFile._residueNameReplacements.get(name, name)
        renamed = app.PDBFile._atomNameReplacements.get(name, {})
        residues.append((name, [(renamed.get(atom.name, atom.name), element) for atom, element in members]))
    return residues


def file_labels(file: str, blocks: Blocks) -> FileLabels:
    """Return the file's own names, with the residue numbers that GROMACS shows.

    A molecule of several residues keeps its numbers, as does the only molecule of a system. Molecules of one residue
    are numbered on from the highest of those.
    """
    alone = sum(len(offsets) for _, offsets in blocks) == 1
    keeping = {one for one, _ in blocks if alone or len({atom.residue for atom in one.atoms}) > 1}
    last = max([0, *(atom.residue[0] for molecule in keeping for atom in molecule.atoms)])
    numbers: list[int] = []
    for molecule, offsets in blocks:
        if molecule in keeping:
            numbers += [atom.residue[0] for atom in molecule.atoms] * len(offsets)
        else:
            numbers += [last + 1 + copy for copy in range(len(offsets)) for _ in molecule.atoms]
            last += len(offsets)
    atoms = [atom for molecule, offsets in blocks for atom in molecule.atoms * len(offsets)]
    return FileLabels(
        file,
        names=[atom.name for atom in atoms],
        residue_names=[atom.residue[2] for atom in atoms],
        residue_numbers=numbers,
        insertion_codes=[atom.residue[1] for atom in atoms],
        segments=[molecule.name for molecule, offsets in blocks for _ in range(len(molecule.atoms) * len(offsets))],
    )
