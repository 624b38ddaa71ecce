"""The keys of [system] that OpenMM's builders take, the force switch, and force fields."""

import inspect
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import formats
import numpy as np
import openmm as mm
import pytest
from openmm import app, unit

from openmm_rare import InputError
from openmm_rare._config import options
from openmm_rare._config.normalize import normalized
from openmm_rare._config.runfile import RunFile
from openmm_rare._systems.formats.amber import load_amber
from openmm_rare._systems.formats.building import create_system
from openmm_rare._systems.formats.force_field import load_force_field
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure

NM = unit.nanometer
FORCE = {"nonbondedMethod": "PME", "vdwSwitching": "force", "switchDistance": "1 nm", "nonbondedCutoff": "1.2 nm"}
IONS = """<ForceField>
<AtomTypes>
<Type name="a" class="a" element="Fe" mass="56"/><Type name="b" class="b" element="Fe" mass="56"/>
</AtomTypes>
<Residues>
<Residue name="FE2"><Atom name="FE" type="a"/></Residue><Residue name="FE3"><Atom name="FE" type="b"/></Residue>
</Residues>
<NonbondedForce coulomb14scale="1" lj14scale="1">
<Atom type="a" charge="0" sigma="0.4" epsilon="{depth}"/><Atom type="b" charge="0" sigma="0.2" epsilon="{depth}"/>
</NonbondedForce>{more}</ForceField>"""
TABLE = """<LennardJonesForce lj14scale="1"><Atom type="a" sigma="1" epsilon="1"/><Atom type="b" sigma="1" epsilon="1"/>
<NBFixPair type1="a" type2="b" sigma="0.3" epsilon="2"/></LennardJonesForce>"""


def arguments(source=options.ForceFieldSource, tables=None, **keys):
    needed = {"forcefield": "x"} if source is options.ForceFieldSource else {"amber": "x"}
    section = source(structure="x", **needed, **normalized({"system": keys})["system"])
    return options.system_options(section, RunFile(tables or {}))


def energy(system, positions):
    context = mm.Context(system, mm.VerletIntegrator(0.001), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    return context.getState(getEnergy=True).getPotentialEnergy()._value


def apart(r):
    return np.array([[0, 0, 0], [r, 0, 0.0]])


def switched(r, a=8 * 0.3**12, b=8 * 0.3**6):
    """Steinbach and Brooks' a/r^12 - b/r^6, from 1 to 1.2 nm."""
    if r < 1:
        return a * (r**-12 - 1.2**-6) - b * (r**-6 - 1.2**-3)
    return a * 1.2**6 / (1.2**6 - 1) * (r**-6 - 1.2**-6) ** 2 - b * 1.2**3 / (1.2**3 - 1) * (r**-3 - 1.2**-3) ** 2


@pytest.fixture
def ions(tmp_path):
    def ions(table=False, name="ions.xml", templates=None, **keys):
        topology = app.Topology()
        for chain, residue in ("A", "FE"), ("B", "FEX"):
            topology.addAtom("FE", app.element.iron, topology.addResidue(residue, topology.addChain(chain), "7"))
        (tmp_path / name).write_text(IONS.format(depth=0 if table else 2, more=TABLE * table))
        ions.remarks, keys["residueTemplates"] = Remarks(), templates or {"FE": "FE2", "FEX": "FE3"}
        structure = Structure(None, np.eye(3) * 3, topology)
        return load_force_field([str(tmp_path / name)], structure, arguments(**keys), ions.remarks).system

    return ions


@pytest.mark.parametrize(
    ("source", "builder"),
    [
        (options.ForceFieldSource, app.ForceField),
        (options.AmberSource, app.AmberPrmtopFile),
        (options.CharmmSource, app.CharmmPsfFile),
        (options.GromacsSource, app.GromacsTopFile),
    ],
)
def test_every_argument_of_openmm_is_a_key(source, builder):
    wanted = set(inspect.signature(builder.createSystem).parameters)
    if builder is app.ForceField:
        wanted |= set(re.findall(r"args(?:\[|\.get\()'(\w+)'", inspect.getsource(app.forcefield)))
        script = Path(app.__file__).with_name("data").joinpath("implicit/gbn2.xml").read_text()
        wanted |= set(re.findall(r"'(\w+)':", re.search("argMap = .*", script)[0]))
    # Drude particles are refused.
    assert wanted - source.model_fields.keys() <= {"self", "topology", "params", "args", "verbose", "drudeMass"}


def test_keys_become_openmms_values():
    found = arguments(gbsaModel="none", implicitSolventKappa="0.1 1/Å", polarization="Direct", vdwCutoff="9 A")
    assert found == {"sasaMethod": None, "implicitSolventKappa": 1, "polarization": "direct", "vdwCutoff": 0.9 * NM}


def test_salt_screens_at_the_temperature_of_the_dynamics():
    file, keys = formats.ALANINE.with_suffix(".prmtop"), {"implicitSolvent": "HCT", "implicitSolventSaltConc": "1 M"}
    positions = app.AmberInpcrdFile(f"{formats.ALANINE}.crd").positions
    for more, kelvin in (({}, 400), ({"temperature": "250 K"}, 250)):
        given = arguments(options.AmberSource, {"dynamics": {"temperature": "400 K"}}, **keys, **more)
        built = load_amber(file, Structure(None, None), given, Remarks())
        with warnings.catch_warnings(action="ignore"):
            plain = app.AmberPrmtopFile(str(file)).createSystem(
                implicitSolvent=app.HCT, implicitSolventSaltConc=1, temperature=kelvin
            )
        assert energy(built.system, positions) == pytest.approx(energy(plain, positions), rel=1e-12)


def test_the_first_rules_get_what_they_always_got():
    tables = {"input_rules": 1, "dynamics": {"temperature": "400 K"}}
    found = arguments(options.AmberSource, tables, implicitSolventSaltConc="1 M", constraints="none")
    assert found == {"constraints": None, "implicitSolventSaltConc": 1 * unit.molar}
    with pytest.raises(InputError, match="start a new run"):
        arguments(options.AmberSource, tables, sasaMethod="None")


@pytest.mark.parametrize("table", [False, True])
def test_a_force_field_takes_a_force_switch_and_loses_its_dispersion_correction(ions, table):
    system = ions(table, **FORCE)
    assert [energy(system, apart(r)) for r in (0.35, 1.1, 1.25)] == pytest.approx([switched(0.35), switched(1.1), 0])


def builder_of(*forces):
    def createSystem(**_):
        system = mm.System()
        for _ in range(2):
            system.addParticle(1)
        for force in forces:
            system.addForce(force)
        return system

    return SimpleNamespace(createSystem=createSystem)


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("A1*A2/r^12-C1*C2/r^6", {"A": (8 * 0.3**12) ** 0.5, "C": (8 * 0.3**6) ** 0.5}),
        ("4*sqrt(E1*E2)*(x^2-x); x=(s/r)^6; s=sqrt(S1*S2);", {"E": 2, "S": 0.3}),
        ("4e0*E1*((0.5*(S1+S2)/r)^12-(0.5*(S1+S2)/r)^6)", {"E": 2, "S": 0.3}),
    ],
)
def test_any_way_to_write_a_12_6_term_is_switched(expression, values):
    atoms, pairs, spring = mm.CustomNonbondedForce(expression), *map(mm.CustomBondForce, ("-C/r^6+A/r^12", "r^2"))
    for name in values:
        atoms.addPerParticleParameter(name)
    for name in "CA":
        atoms.addParticle(list(values.values()))
        pairs.addPerBondParameter(name)
    pairs.addBond(0, 1, [8 * 0.3**6, 8 * 0.3**12])
    spring.addBond(0, 1)
    system = create_system(builder_of(atoms, pairs, spring), (), arguments(**FORCE))
    for r in (0.35, 1.1, 1.25):
        assert energy(system, apart(r)) - r**2 == pytest.approx(2 * switched(r) * (r < 1.2))


def test_other_pair_terms_are_not_switched_in_silence():
    with pytest.raises(InputError, match="12-6 terms"):
        create_system(builder_of(mm.CustomNonbondedForce("1/r^12-1/r^6-1/r^4")), (), arguments(**FORCE))


def test_the_order_of_a_table_of_types_does_not_show():
    def built(types, table):
        force = mm.CustomNonbondedForce("a(type1, type2)/r")
        force.addTabulatedFunction("a", mm.Discrete2DFunction(2, 2, table))
        force.addPerParticleParameter("type")
        for one in types:
            force.addParticle([one])
        return mm.XmlSerializer.serialize(create_system(builder_of(force), (), {}))

    assert built([0, 1], [1, 2, 2, 3]) == built([1, 0], [3, 2, 2, 1]) != built([1, 0], [1, 2, 2, 3])


def test_openmms_warnings_become_the_runs():
    builder, remarks = builder_of(), Remarks()
    noisy = SimpleNamespace(createSystem=lambda: warnings.warn("Odd.", stacklevel=1) or builder.createSystem())
    create_system(noisy, (), {}, remarks=remarks)
    assert remarks.warnings[0].startswith("OpenMM warns: Odd. ")


def test_a_residues_number_goes_before_its_name(ions):
    system = ions(templates={"B:7": "FE2", "FE": "FE3", "FEX": "FE3"}, nonbondedMethod="NoCutoff")
    assert [system.getForce(0).getParticleParameters(atom)[1]._value for atom in range(2)] == [0.2, 0.4]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (FORCE | {"nonbondedMethod": "NoCutoff"}, "nothing to switch"),
        (FORCE | {"nonbondedMethod": "LJPME"}, "LJPME keeps"),
        (FORCE | {"switchDistance": None}, "Set switchDistance"),
        (FORCE | {"useDispersionCorrection": True}, "no dispersion correction"),
        ({"vdwSwitching": "forces"}, "Did you mean 'force'"),
        ({"polarization": "direct"}, "system.polarization: this force field has no use"),
        ({"sasaMethod": "None"}, "no such surface term"),
        ({"sasaMethod": "ACE", "gbsaModel": "ACE"}, "Give one of them"),
        ({"implicitSolventKappa": 1.0}, "inverse length"),
        ({"templates": {"7": "FE2"}}, "with its chain"),
        ({"templates": {"ZN": "FE2"}}, "no residue has"),
        ({"templates": {"FE": "FE4"}}, "no template 'FE4'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_keys_name_their_remedy(ions, keys, words):
    with pytest.raises(InputError, match=words):
        ions(**{"nonbondedMethod": "PME"} | keys)


def test_charmm36_with_a_plain_cutoff_is_warned_of(ions):
    for keys, count in (({"nonbondedMethod": "PME"}, 1), (FORCE, 0), ({"nonbondedMethod": "NoCutoff"}, 0)):
        ions(name="charmm36.xml", **keys)
        assert ['vdwSwitching = "force"' in warning for warning in ions.remarks.warnings] == [True] * count


@pytest.mark.parametrize("files", [["amber99sb.xml", "implicit/obc2.xml"], ["amber99sb.xml", "amber99_obc.xml"]])
def test_a_force_fields_surface_term_is_noted_and_can_be_left_out(files):
    pdb, energies = app.PDBFile(f"{formats.ALANINE}.pdb"), []
    for keys in ({}, {"sasaMethod": "None"}):
        remarks = Remarks()
        built = load_force_field(files, Structure(None, None, pdb.topology), arguments(**keys), remarks)
        assert ["surface term" in note for note in remarks.notes] == [True] * (not keys)
        energies.append(energy(built.system, pdb.positions))
    assert 10 < energies[0] - energies[1] < 20  # a few kcal/mol for a molecule of this size
