"""CHARMM's files, against the formulas of its energy."""

import math

import formats
import numpy as np
import openmm as mm
import pytest
from openmm import app, unit

from openmm_rare import InputError
from openmm_rare._systems.formats.charmm.load import load_charmm
from openmm_rare._systems.remarks import Remarks
from openmm_rare._systems.structures import Structure

KJ, NM = 4.184, unit.nanometer
HEADER = "NONBONDED nbxmod 5 atom cdiel fshift vatom vdistance vfswitch -\ncutnb 14 ctofnb 12 ctonnb 10 eps 1 e14fac 1"
MASSES = "MASS -1 CX 12.011\nMASS -1 CY 12.011\nMASS -1 HX 1.008\nMASS -1 OX 15.999\nMASS -1 LP 0.0\n"
BONDED = "BONDS\nCX CX 100 1.5\nCX HX 300 1.1\nOX HX 450 0.9572\nHX HX 0 1.5139\nANGLES\nHX OX HX 55 104.52\n"
LJ = "CX 0 -0.5 2.2 0 -0.1 1.9\nCY 0 -0.2 2.0\nHX 0 -0.02 1.3\nOX 0 -0.15 1.77\nLP 0 0 0\n"
PAIR = [("C1", "CX"), ("C2", "CY")]
CHAIN = [(f"C{n}", "CX") for n in range(1, 5)]
LINKS = [(1, 2), (2, 3), (3, 4)]
TWISTED = [[0, 0.15, 0], [0, 0, 0], [0.15, 0, 0], [0.15, 0.15 * math.cos(1), 0.15 * math.sin(1)]]  # by 1 rad
WATER = [("OW", "OX", -0.8, 15.999), ("HA", "HX", 0.4, 1.008), ("HB", "HX", 0.4, 1.008)]
PME, BOX = {"nonbondedMethod": app.PME}, np.eye(3) * 3


def prm(more="", header=HEADER, after=""):
    return f"* title\n*\nATOMS\n{MASSES}{BONDED}{more}\n{header}\n{LJ}{after}\nEND\n"


def psf(atoms, residue="SEG 1 MOL", tail="", **sections):
    """Atoms are a name and a type, and perhaps a charge, a mass and the mark of a fixed atom."""
    rows = [" ".join(map(str, (*atom, *(0, 12.011, 0)[len(atom) - 2 :]))) for atom in atoms]
    lines = ["PSF EXT", "", "1 !NTITLE", "* title", "", f"{len(atoms)} !NATOM"]
    lines += [f"{number} {residue} {row}" for number, row in enumerate(rows, 1)]
    for name, entries in sections.items():
        lines += ["", f"{len(entries)} !{name}", *(" ".join(map(str, entry)) for entry in entries)]
    return "\n".join([*lines, "", tail, ""])


@pytest.fixture
def load(tmp_path):
    def load(text, files=None, box=None, drop=(), unlisted=None, **options):
        files = files or {"a.prm": prm()}
        for name, content in {"a.psf": text, **files, **(unlisted or {})}.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(content)
        load.remarks = Remarks(drop)
        paths = [tmp_path / name for name in files]
        return load_charmm(tmp_path / "a.psf", paths, Structure(None, box), options, load.remarks)

    return load


def state(system, positions):
    context = mm.Context(system, mm.VerletIntegrator(0.001), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.array(positions, dtype=float))
    context.computeVirtualSites()
    return context.getState(getEnergy=True, getPositions=True)


def energy(built, positions):
    return state(built.system, positions).getPotentialEnergy()._value


def apart(r):
    return [[0, 0, 0], [r, 0, 0]]


def lj(r, depth, minimum):
    return KJ * depth * ((minimum / r) ** 12 - 2 * (minimum / r) ** 6)


def switched(r, depth, minimum, on=1.0, off=1.2):
    """The integral of Steinbach and Brooks' force: each power's own, times a switch that is linear in r^(n/2)."""
    from scipy.integrate import quad

    def force(x):
        scale = {n: min(1, (off**n - x**n) / (off**n - on**n)) for n in (3, 6)}
        return 12 * KJ * depth / x * ((minimum / x) ** 12 * scale[6] - (minimum / x) ** 6 * scale[3])

    return quad(force, r, off, points=[on] if r < on else None)[0] if r < off else 0


@pytest.mark.parametrize("r", [0.45, 0.99, 1.05, 1.19, 1.3])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        (prm(), (0.1**0.5, 0.42)),
        (prm(after="NBFIX\nCY CX -0.9 4.0"), (0.9, 0.4)),
        (prm(header=f"{HEADER} geom"), (0.1**0.5, 0.2 * 4.4**0.5)),
    ],
    ids=["plain", "nbfix", "geometric"],
)
def test_the_header_gives_a_force_switch(load, r, text, values):
    built = load(psf(PAIR), {"a.prm": text}, BOX, **PME)
    assert energy(built, apart(r)) == pytest.approx(switched(r, *values), rel=1e-7, abs=1e-12)
    assert "took a cutoff of 1.2 nm and a force switch from 1 nm from a.prm" in load.remarks.notes


def test_a_1_4_pair_is_switched_with_its_own_parameters(load):
    built = load(psf(CHAIN, NBOND=LINKS), box=BOX, **PME)
    assert energy(built, TWISTED) == pytest.approx(switched(math.dist(TWISTED[0], TWISTED[3]), 0.1, 0.38), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "r", "expected", "words"),
    [
        ({"nonbondedCutoff": 1.4 * NM}, 1.3, switched(1.3, 0.1**0.5, 0.42, 1, 1.4), "though a.prm has VFSWITCH"),
        ({"nonbondedCutoff": 0.9 * NM}, 0.8, switched(0.8, 0.1**0.5, 0.42, 0.7, 0.9), "switch from 0.7 nm, though"),
        ({"switchDistance": 0.8 * NM}, 0.9, switched(0.9, 0.1**0.5, 0.42, 0.8), "switch from 0.8 nm, though"),
        ({"switchDistance": 0 * NM}, 1.1, lj(1.1, 0.1**0.5, 0.42), "no switch, though"),
        ({"vdwSwitching": "potential"}, 1.1, lj(1.1, 0.1**0.5, 0.42) / 2, "a potential switch from 1 nm, though"),
        ({"nonbondedMethod": app.NoCutoff}, 1.3, lj(1.3, 0.1**0.5, 0.42), "no cutoff, though"),
    ],
)
def test_the_users_keys_stand_and_the_difference_is_stated(load, options, r, expected, words):
    assert energy(load(psf(PAIR), box=BOX, **PME | options), apart(r)) == pytest.approx(expected, rel=1e-7)
    assert words in " ".join(load.remarks.notes)


def test_headers_that_disagree_are_stated(load):
    older = HEADER.replace("vfswitch", "vswitch").replace("e14fac 1", "e14fac 0.5")
    built = load(psf(PAIR), {"a.prm": prm(), "b.prm": prm(header=older)}, BOX, **PME)
    assert energy(built, apart(1.1)) == pytest.approx(switched(1.1, 0.1**0.5, 0.42))
    assert "b.prm has VSWITCH" in " ".join(load.remarks.notes)
    assert "a.prm has E14FAC 1 and b.prm has 0.5" in load.remarks.warnings[0]
    built = load(psf(PAIR), {"b.prm": prm(header=older)}, BOX, nonbondedMethod=app.CutoffPeriodic)
    assert energy(built, apart(1.1)) == pytest.approx(lj(1.1, 0.1**0.5, 0.42) / 2)
    assert "reaction field" in load.remarks.warnings[0]


@pytest.mark.parametrize("box", [None, BOX])
def test_repartitioned_masses_keep_their_elements_and_a_box_does_not_reach_implicit_solvent(load, tmp_path, box):
    atoms = [("C1", "CX", -0.4, 9.995), ("H1", "HX", 0.4, 3.024), ("C2", "CX")]
    options, positions = {"implicitSolvent": app.OBC2, "constraints": app.HBonds}, [*apart(0.11), [1, 0, 0]]
    built = load(psf(atoms, NBOND=[(1, 2)]), box=box, **options)
    plain = app.CharmmPsfFile(str(tmp_path / "a.psf"))
    system = plain.createSystem(app.CharmmParameterSet(str(tmp_path / "a.prm")), **options)
    assert [atom.element.symbol for atom in built.topology.atoms()] == ["C", "H", "C"]
    assert energy(built, positions) == pytest.approx(state(system, positions).getPotentialEnergy()._value)
    assert built.system.getNumConstraints() == 1


def test_labels_are_the_files_own(load):
    built = load(psf([("OH2", *WATER[0][1:]), *WATER[1:]], "SOLV 31A TIP3", NBOND=[(1, 2), (1, 3), (2, 3)]), box=BOX)
    columns = ["OH2", "HA", "HB"], ["TIP3"] * 3, [31] * 3, ["A"] * 3, None, ["SOLV"] * 3, [1, 2, 3]
    assert built.labels == ("a.psf", *columns)
    assert [(atom.residue.name, atom.name) for atom in built.topology.atoms()] == [
        ("HOH", n) for n in ("O", "H1", "H2")
    ]


@pytest.mark.parametrize("name", ["D1", "LPA", "OM"])
def test_no_name_loses_its_bond(load, name):
    built = load(psf([("C1", "CX"), (name, "CX")], NBOND=[(1, 2)]))
    assert energy(built, apart(0.16)) == pytest.approx(100 * 0.1**2 * KJ)


def test_a_lone_pair_follows_its_hosts_and_has_no_element(load):
    atoms, section = [*CHAIN[:3], ("X1", "LP", 0, 0, -1)], "1 3 !NUMLP NUMLPH\n2 1 F 1.6 0 0\n4 1 2"
    built = load(psf(atoms, NBOND=[*LINKS[:2], (1, 4)], tail=section))
    assert state(built.system, TWISTED).getPositions(asNumpy=True)._value[3] == pytest.approx([0, 0.31, 0])
    assert [atom.element for atom in built.topology.atoms()] == [app.element.carbon] * 3 + [None]


@pytest.mark.parametrize("after", ["", "NBFIX\nCX CX -0.9 4.0"])
@pytest.mark.parametrize("options", [{"nonbondedMethod": app.NoCutoff}, PME])
def test_explicit_exclusions_hold_unless_nbxmod_is_negative(load, after, options):
    pair, chain = psf(PAIR, tail="1 !NNB\n2\n1 1"), psf(CHAIN, NBOND=LINKS, tail="1 !NNB\n4\n1 1 1 1")
    for text, positions in ((pair, apart(0.3)), (chain, TWISTED)):
        assert energy(load(text, {"a.prm": prm(after=after)}, BOX, **options), positions) == pytest.approx(0, abs=1e-9)
        files = {"a.prm": prm(header=HEADER.replace("nbxmod 5", "nbxmod -5"), after=after)}
        assert energy(load(text, files, BOX, **options), positions) > 10


@pytest.mark.parametrize(
    ("section", "cards", "expected"),
    [
        ("NIMPHI", ["IMPROPER\nCX CX CX CX 2 2 180"], 2 * (1 - math.cos(2))),
        ("NIMPHI", ["IMPROPER\nX CX CX CX 7 0 0\nCX X X CX 2 0 30"], 2 * (1 - math.pi / 6) ** 2),
        ("NPHI", ["DIHEDRALS\nCX CX CX CX 2 0 0"], 2),
        ("NPHI", ["PHI\nX CX CX X 9 1 0\nCX CX CX CX 2 1 0\nCX CX CX CX 3 2 0"], 5 + 2 * math.cos(1) + 3 * math.cos(2)),
        ("NPHI", ["DIHE\nCX CX CX CX 2 1 0\nCX CX CX CX 3 1 90"], 5 + 2 * math.cos(1) + 3 * math.sin(1)),
        ("NPHI", ["DIHE\nCX CX CX CX 2 1 0\nCX CX CX CX 3 2 0", "DIHE\nCX CX CX CX 1 3 0"], 1 + math.cos(3)),
    ],
    ids=["periodic improper", "wildcards", "harmonic dihedral", "two terms", "two phases", "replaced"],
)
def test_torsions_have_charmms_form(load, section, cards, expected):
    files = {f"{n}.prm": prm(card, HEADER.replace("nbxmod 5", "nbxmod 4")) for n, card in enumerate(cards)}
    built = load(psf(CHAIN, NBOND=LINKS, **{section: [(1, 2, 3, 4)]}), files)
    assert energy(built, TWISTED) == pytest.approx(expected * KJ)
    assert ("dihedral parameters in 1.prm replace earlier ones in 0.prm" in load.remarks.notes) == (len(cards) > 1)
    assert bool(load.remarks.warnings) == cards[0].endswith("90")


def test_cmap_and_urey_bradley_terms_are_openmms(load, tmp_path):
    grid = " ".join(f"{math.sin(n):.4f}" for n in range(16))
    more = f"CX CX CX 50 110 20 2.5\nCMAP\n{'CX ' * 8}4\n{grid}"
    sections = {"NBOND": [*LINKS, (4, 5)], "NTHETA": [(1, 2, 3)], "NCRTERM": [(1, 2, 3, 4, 2, 3, 4, 5)]}
    built, positions = load(psf([*CHAIN, ("C5", "CX")], **sections), {"a.prm": prm(more)}), [*TWISTED, [0.3, 0.1, 0.2]]
    plain = app.CharmmPsfFile(str(tmp_path / "a.psf")).createSystem(app.CharmmParameterSet(str(tmp_path / "a.prm")))
    assert energy(built, positions) == pytest.approx(state(plain, positions).getPotentialEnergy()._value, rel=1e-12)


FIX = "read para card flex append\n* title\n*\nNBFIX\nCX CY -0.9 4.0\nEND\nreturn\nread para card\nBOND\nnonsense\n"
SCRIPT = """* title
set dir toppar
if ?NUMNODE gt 1 set para node 0
open read card unit 10 name @dir/TOP
read rtf card unit 10
read para card flex name "toppar/par"
stream toppar/fix
"""
WRONG = "read para card flex append\nNBFIX\nCX CY -7 4.0\nEND"
CHOICE = f"""set model 1
if model eq 2 then
{WRONG}
return
else
goto skip
endif
{WRONG}
label skip
if @model .eq. 1 then
{FIX}endif
{WRONG}
"""
TOPPAR = {"toppar/top": f"* title\n*\n36 1\n{MASSES}RESI A 0\nATOM C CX 0\nEND", "toppar/par": prm(), "toppar/fix": FIX}


@pytest.mark.parametrize(
    "files",
    [
        {"fix.txt": FIX, "top.par": prm() + "RETURN"},
        {"a.prm": prm(after="NBFIX\nCX CY -0.9 4.0"), "b.rtf": TOPPAR["toppar/top"]},
        {"a.prm": prm(after="NBFIX\nCX %Y -0.9 4.0")},
        {"toppar.str": "toppar/top\n\ntoppar/par ! comment\ntoppar/fix\n"},
        {"toppar.str": SCRIPT},
        {"a.prm": prm(), "models.str": CHOICE},
    ],
    ids=["before its types", "types defined again", "wildcard", "list", "script", "conditions"],
)
def test_an_nbfix_is_found_in_any_arrangement_of_files(load, files):
    assert energy(load(psf(PAIR), files, unlisted=TOPPAR), apart(0.4)) == pytest.approx(-0.9 * KJ)
    assert load.remarks.warnings == []


def test_types_may_be_numbers_wildcards_or_look_like_keywords(load):
    text = "MASS 7 PHI1 14.027\nMASS 8 C2 15.035\nBOND\nPHI1 C2 100 1.5\nNONBONDED\nC* 0 -0.1 2\nPHI1 0 -0.4 2\n"
    assert energy(load(psf([("C1", 7), ("C2", 8)]), {"a": text}), apart(0.4)) == pytest.approx(-0.2 * KJ)


@pytest.mark.parametrize(
    "info", ['{"dimensions": [30, 31, 32, 90, 90, 90]}', " BOXLX = 30\n BOXLY = 31\n BOXLZ = 32\n"]
)
def test_sysinfo_gives_the_box_that_the_structure_lacks(load, info):
    for box, sides in ((None, [3, 3.1, 3.2]), (BOX, [3, 3, 3])):
        system = load(psf(PAIR), box=box, unlisted={"sysinfo.dat": info}, **PME).system
        assert [edge._value[n] for n, edge in enumerate(system.getDefaultPeriodicBoxVectors())] == pytest.approx(sides)
        assert ("sysinfo.dat" in " ".join(load.remarks.notes)) == (box is None)


@pytest.mark.parametrize(
    "sections", [{"NBOND": [(1, 2), (1, 3), (2, 3)]}, {"NBOND": [(1, 2), (1, 3)], "NTHETA": [(2, 1, 3)]}]
)
def test_water_of_any_name_is_rigid(load, sections):
    system = load(psf(WATER, "W 1 OPC3", **sections), box=BOX).system
    lengths = [system.getConstraintParameters(n)[2]._value for n in range(system.getNumConstraints())]
    assert lengths == pytest.approx([0.09572, 0.09572, 0.15139], abs=1e-6)
    assert "took the residues OPC3 for water" in load.remarks.notes


def test_flexible_water_keeps_the_spring_between_its_hydrogens(load):
    text, files = psf(WATER, NBOND=[(1, 2), (1, 3), (2, 3)]), {"a.prm": prm("BONDS\nHX HX 10 1.5")}
    built = load(text, files, nonbondedMethod=app.NoCutoff, rigidWater=False)
    expected = 10 * (0.9572 * 2**0.5 - 1.5) ** 2 * KJ
    assert energy(built, [*apart(0.09572), [0, 0.09572, 0]]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "text", "parameters"),
    [
        ("dielectric", psf(PAIR), prm(header=HEADER.replace("cdiel", "rdiel"))),
        ("dielectric", psf(PAIR), prm(header=HEADER.replace("eps 1", "eps 4"))),
        ("hbond", psf(PAIR), prm(after="HBOND AEXP 4 REXP 6\nC* C% -3.5 2.9")),
        ("fixed atoms", psf([PAIR[0], ("C2", "CY", 0, 12, 1)]), prm()),
        ("NUMANISO", psf(PAIR, NUMANISO=[(1, 2, 3)]), prm()),
    ],
    ids=["rdiel", "eps", "hbond", "fixed", "section"],
)
def test_what_openmm_lacks_is_refused_unless_dropped(load, name, text, parameters):
    with pytest.raises(InputError, match=f'system.drop = ."{name}"'):
        load(text, {"a.prm": parameters})
    load(text, {"a.prm": parameters}, drop=[name])
    assert any(note.startswith("dropped") for note in load.remarks.notes)


@pytest.mark.parametrize(
    ("words", "text", "parameters"),
    [
        ("no bond parameters for CX CY", psf(PAIR, NBOND=[(1, 2)]), prm()),
        ("no nonbonded parameters for CZ", psf([("C", "CZ")]), prm()),
        ("type 7, which no MASS", psf([("C", 7)]), prm()),
        ("never move", psf([("M", "LP", 0, 0)]), prm()),
        ("Drude", psf(PAIR).replace("EXT", "DRUDE"), prm()),
        ("atom that it does not have", psf(PAIR, NBOND=[(1, 3)]), prm()),
        ("nothing holds the angle", psf(WATER, NBOND=[(1, 2), (1, 3)]), prm()),
        ("Slater-Kirkwood", psf(PAIR), prm(after="CY 1.6 5 2")),
        ("cannot read line", psf(PAIR), prm("EQUIVALENCE\nCY CX")),
        ("no CHARMM parameters", psf(PAIR), "some other text"),
        ("names gone.prm", psf(PAIR), "gone.prm"),
        ("leads back", psf(PAIR), "stream a.prm"),
        ("within a residue topology", psf(PAIR), f"read rtf card\n{MASSES}{FIX}"),
        ("jumps back", psf(PAIR), "label a\ngoto a\nstream b.str"),
        ("condition", psf(PAIR), "if @a eq 1 then\nstream b.str\nendif"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused(load, words, text, parameters):
    with pytest.raises(InputError, match=words):
        load(text, {"a.prm": parameters}, nonbondedMethod=app.NoCutoff)


def test_a_united_atom_is_carbon(tmp_path):
    formats.write_charmm(tmp_path)
    built = load_charmm(tmp_path / "butane.psf", [tmp_path / "butane.prm"], Structure(None, BOX), {}, Remarks())
    assert [atom.element.symbol for atom in built.topology.atoms()][:6] == list("CCCCOH")
