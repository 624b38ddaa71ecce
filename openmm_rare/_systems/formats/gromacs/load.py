"""A System from a GROMACS topology, read by grompp's rules."""

from collections.abc import Sequence
from pathlib import Path

from openmm import app

from openmm_rare._errors import InputError
from openmm_rare._systems.formats.building import Built, Options, box_vectors, create_system, with_nonbonded_method
from openmm_rare._systems.formats.gromacs.molecules import Molecule
from openmm_rare._systems.formats.gromacs.names import file_labels, standard_topology
from openmm_rare._systems.formats.gromacs.nonbonded import Blocks
from openmm_rare._systems.formats.gromacs.sections import Sections, read_sections
from openmm_rare._systems.formats.gromacs.system import SystemBuilder, constrained
from openmm_rare._systems.formats.gromacs.text import Preprocessor, parse_defines
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure


def load_gromacs(
    file: Path, include: Path | None, defines: Sequence[str], structure: Structure, options: Options, remarks: Remarks
) -> Built:
    """Build a System from a .top file. `include` is the folder of the files that it includes.

    OpenMM's GromacsTopFile is not used: it skips sections, and has its own rules for pairs, exclusions and wildcards.
    """
    macros = parse_defines(defines)
    flexible = {"FLEXIBLE": ""} if options.get("rigidWater") is False else {}
    text = Preprocessor(file, include, flexible | macros, remarks)
    sections = read_sections(text, remarks)
    blocks = _blocks(sections)
    topology = standard_topology(blocks)
    topology.setPeriodicBoxVectors(box_vectors(structure.box))
    options = with_nonbonded_method(options, structure, topology)
    system = create_system(SystemBuilder(blocks, sections.parameters, topology), (), options, remarks=remarks)

    molecules = list(dict.fromkeys(molecule for molecule, _ in blocks))
    remarks.note("read no .mdp file: cutoffs, constraints and the dispersion correction are those of [system]")
    if flexible and "FLEXIBLE" in text.used and "FLEXIBLE" not in macros:
        remarks.note("defined FLEXIBLE, since rigidWater is false")
    for name in macros:
        if name not in text.used:
            remarks.warn(f"The topology never uses {name}. Correct it in system.defines, or remove it.")
    for molecule in molecules:
        _remark_on_molecule(molecule, options, remarks)
    _remark_on_force_field(molecules, text, options, remarks)
    return Built(system, topology, file_labels(file.name, blocks))


def _blocks(sections: Sections) -> Blocks:
    built = {kind: Molecule(kind, sections.parameters) for kind in dict(sections.molecules)}
    blocks, start = [], 0
    for kind, count in sections.molecules:
        size = len(built[kind].atoms)
        blocks.append((built[kind], range(start, start + count * size, size)))
        start += count * size
    return blocks


def _remark_on_molecule(molecule: Molecule, options: Options, remarks: Remarks) -> None:
    name, constraints, rigid_water = molecule.name, options.get("constraints"), options.get("rigidWater")
    if molecule.has_state_b:
        remarks.note(f"took state A of {name} and left out its B-state columns")
    if molecule.repeated is not None:
        remarks.warn(
            f"The dihedral type at {molecule.repeated.place} has a term twice. It counts twice here, as in GROMACS "
            "2026, but not in every version. Keep one line, with the force constant that you mean."
        )
    sites, terms = {site.atom for site in molecule.sites}, molecule.bonds + molecule.angles + molecule.dihedrals
    if any(term.values and not sites.isdisjoint(term.atoms) for term in terms):
        remarks.note(f"kept all bonded terms on virtual sites of {name}, where grompp removes those it finds constant")
    if molecule.is_water:
        if rigid_water is False and len(molecule.constraints) == 3:
            raise InputError(
                f"the topology holds {name} rigid even with FLEXIBLE defined. Give it bonds, or remove this key.",
                "system.rigidWater",
            )
        if len(constrained(molecule, constraints, bool(rigid_water))[0]) < 3:
            remarks.note(f"the water {name} is not rigid, as the topology has no [ settles ] in force for it")
    if constraints is app.HBonds:
        bonded = {atom for term in molecule.bonds for atom in term.atoms if molecule.atoms[atom].mass}
        odd = [n for n in bonded if molecule.is_hydrogen(n) != molecule.atoms[n].name.upper().startswith("H")]
        if odd:
            example = molecule.atoms[min(odd)].name
            remarks.note(f"HBonds goes by element and GROMACS by name, which differs for {example} of {name}")


def _remark_on_force_field(molecules: list[Molecule], text: Preprocessor, options: Options, remarks: Remarks) -> None:
    """Warn where a force field needs settings that GROMACS takes from the .mdp file."""
    method = options["nonbondedMethod"]
    is_charmm = any("charmm" in name.lower() for name in text.included)
    is_charmm |= any(term.function == 5 and term.values[3] for molecule in molecules for term in molecule.angles)
    if is_charmm and method is not app.NoCutoff and not options.keys() & {"vdwSwitching", "switchDistance"}:
        remarks.warn(
            "The topology looks like CHARMM's, and no switch is set. CHARMM36 is made for "
            'vdwSwitching = "force", switchDistance = "1.0 nm" and nonbondedCutoff = "1.2 nm" in [system]. '
            'If your .mdp file has no switch, say so with switchDistance = "0 nm".'
        )
    if options.get("vdwSwitching") == "force":
        remarks.note("GROMACS's force-switch is a polynomial, so its Lennard-Jones energy differs a little from this")
    charged = [molecule for molecule in molecules if any(atom.charge for atom in molecule.atoms)]
    if beads := [molecule.name for molecule in charged if not any(molecule.elements)]:
        remarks.warn(
            f"{beads[0]} looks coarse-grained and has charges, which are not screened here as they are by epsilon-r "
            "in an .mdp file (15 for Martini). If yours sets it, divide the topology's charges by its square root. "
            "A reaction field here also has a dielectric constant of 78.3, whatever epsilon-rf is."
        )
    elif charged and method in (app.CutoffPeriodic, app.CutoffNonPeriodic):
        remarks.warn(
            "OpenMM's reaction field has a dielectric constant of 78.3 and, unlike GROMACS's, leaves out excluded "
            'pairs. For the same electrostatics in both, use nonbondedMethod = "PME".'
        )
