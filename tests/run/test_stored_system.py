"""A run directory holds its System, its integrator and its atoms, and a run goes on with those and no others."""

import gzip
import json
import os
import pickle
import re
import shutil
import zlib
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import netCDF4
import numpy as np
import openmm as mm
import pytest
import tomlkit
from molecules import simulation
from small_inputs import DYNAMICS, Bead, write_beads, write_pdb
from support import WELL, changed, cli

from openmm_rare import InputError, Run, RunError, Study
from openmm_rare._config import serialized
from openmm_rare._runner import launch
from openmm_rare._storage.checkpoint import read_checkpoint, write_checkpoint
from openmm_rare._systems.comparison.differences import compare
from openmm_rare._systems.models import plain_topology
from openmm_rare._systems.naming import labels_of
from openmm_rare.moves import MoveRunner

CHARMM36_RUN = Path(__file__).parents[1] / "storage/released/molecules/format-1-charmm36.tar.xz"
POSITIONS = np.array([[0, 0, 0], [0.15, 0, 0], [0.2, 0.14, 0], [0.35, 0.15, 0.05], [0.9, 0.6, 0.5], [0.4, 0.9, 0.9]])
CHARGES = np.array([0.3, -0.2, 0.05, -0.15, 0.5, -0.5])
TABLES = {
    "seed": 1,
    "variables": {"r": "distance(0, 3)"},
    "states": {"A": "r < 0.6", "B": "r > 0.7"},
    "sampling": {"method": "direct", "search": False, "direct": {"replicas": 2}},
    "output": {"report": False},
}
needs_python_force = pytest.mark.skipif(not hasattr(mm, "PythonForce"), reason="this OpenMM has no PythonForce")


def molecule(charges=CHARGES, backward=False, numbers=(0, 1, 2), **other):
    """A chain of four atoms and two ions, with a table of Lennard-Jones types and a wall that nothing touches.

    `backward` lists forces, terms and their atoms in reverse, and `numbers` renumbers the types.
    """
    value = {"k": 1e5, "cutoff": 0.9, "mass": 12, "length": 0.15, "box": 2.0, "wall": 1.5, "nbfix": 3e-6} | other
    step, system = -1 if backward else 1, mm.System()
    system.setDefaultPeriodicBoxVectors(*value["box"] * np.eye(3))
    bonds, torsions, pairs = mm.HarmonicBondForce(), mm.PeriodicTorsionForce(), mm.NonbondedForce()
    table, wall = mm.CustomNonbondedForce("a(type1, type2)/r^12"), mm.CustomExternalForce("50*max(0, x - edge)^2")
    table.addPerParticleParameter("type")
    for atom, kind in enumerate((0, 0, 1, 0, 2, 1)):
        system.addParticle(value["mass"] if atom == 2 else 14)
        pairs.addParticle(charges[atom], 0.3, 0)
        table.addParticle([numbers[kind]])
    values = np.empty((3, 3))
    values[np.ix_(numbers, numbers)] = [[1e-6, 2e-6, 4e-6], [2e-6, 5e-6, value["nbfix"]], [4e-6, value["nbfix"], 6e-6]]
    table.addTabulatedFunction("a", mm.Discrete2DFunction(3, 3, values.ravel()))
    system.addConstraint(*(0, 1)[::step], value["length"])
    for atoms, k in [((1, 2), value["k"]), ((2, 3), 2e5)][::step]:
        bonds.addBond(*atoms[::step], 0.15, k)
    for periodicity in (1, 3)[::step]:
        torsions.addTorsion(*(0, 1, 2, 3)[::step], periodicity, 0, 2)
    for first, second in [(i, j) for i in range(4) for j in range(i)][::step]:
        product = 0.8333 * charges[first] * charges[second] * value.get("scale14", 1) if first - second == 3 else 0
        pairs.addException(*(first, second)[::step], product, 0.3, 0)
        table.addExclusion(*(first, second)[::step])
    for force in (pairs, table):
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(value["cutoff"] if force is pairs else 0.9)
    wall.addPerParticleParameter("edge")
    wall.addParticle(4, [value["wall"]])
    for force in [bonds, torsions, pairs, table, *([wall] if value["wall"] else []), *value.get("more", [])][::step]:
        system.addForce(force)
    return system


def advance(study, out):
    """Run a study, which must make steps: comparing two runs that have made none would show nothing."""
    before = Run(out).result["md_steps"] if (out / "manifest.json").exists() else 0
    done = study.run(out, platform="Reference", workers=1, copies=1)
    assert done.result["md_steps"] > before
    return done


def run(out, built, steps=300, integrator=None, **tables):
    made = simulation(built, POSITIONS, integrator or mm.LangevinMiddleIntegrator(300, 5, 0.001))
    return advance(Study.from_simulation(made, **TABLES | {"stop": {"md_steps": steps}} | tables), out)


def run_files(tables, out, steps):
    return advance(Study.from_settings(**tables | {"stop": {"md_steps": steps}}), out)


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def last_positions(done):
    """The bytes of the checkpoint's arrays, which the slightest change in a force alters."""
    with netCDF4.Dataset(next(done.directory.glob("checkpoint-*.nc"))) as file:
        return file["float64"][:].tobytes()


def edit_manifest(directory, edit):
    manifest = json.loads((directory / "manifest.json").read_text())
    edit(manifest)
    (directory / "manifest.json").write_text(json.dumps(manifest))


def edit_stored(directory, name, edit):
    """Change a stored XML file, and its checksum with it."""

    def rewrite(manifest):
        file = directory / manifest["openmm"][name]["name"]
        file.write_bytes(gzip.compress(edit(gzip.decompress(file.read_bytes()).decode()).encode()))
        manifest["openmm"][name]["crc32"] = zlib.crc32(file.read_bytes())

    edit_manifest(directory, rewrite)


def without_stored_xml(directory):
    """Leave the directory as a release does that keeps only digests."""
    edit_manifest(directory, lambda manifest: manifest.pop("openmm"))
    shutil.rmtree(directory / "openmm")
    return directory


def warned(done, words):
    return [text for text in done.result.warnings if words in text]


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    return run(tmp_path_factory.mktemp("begun"), molecule()).directory


@pytest.fixture(scope="module")
def extended(begun, tmp_path_factory):
    """The state that the run reaches when it is extended with the very same System."""
    return last_positions(run(shutil.copytree(begun, tmp_path_factory.mktemp("same") / "run"), molecule(), 900))


@pytest.fixture
def out(begun, tmp_path):
    return shutil.copytree(begun, tmp_path / "run")


# The System


SCATTERED = CHARGES + np.array([0.008, -0.004, 0.005, -0.009, 0, 0])


@pytest.mark.parametrize(
    "rebuilt",
    [{"backward": True}, {"numbers": (2, 0, 1)}, {"k": 1e5 + 0.01}, {"more": [mm.HarmonicAngleForce()]}],
    ids=["order", "types", "rounding", "empty force"],
)
def test_the_same_physics_built_otherwise_resumes_in_silence(out, extended, rebuilt):
    done = run(out, molecule(**rebuilt), 900)
    assert last_positions(done) == extended
    assert not warned(done, "stored")


def test_scattered_charges_resume_with_the_stored_ones_and_say_so(out, extended):
    done = run(out, molecule(SCATTERED, backward=True), 900)
    assert last_positions(done) == extended
    assert "the charges of 4 atom(s) differ, by up to 0.009 e" in warned(done, "stored charges")[0]


def test_a_move_runner_takes_the_stored_system(out):
    made = simulation(molecule(SCATTERED), POSITIONS, mm.LangevinMiddleIntegrator(300, 5, 0.001))
    runner = MoveRunner(Study.from_simulation(made, **TABLES), Run(out), platform="Reference")
    assert runner._problem.physics.system.getForce(2).getParticleParameters(0)[0]._value == CHARGES[0]


def test_charges_cannot_creep_away_from_one_resume_to_the_next(out):
    run(out, molecule(SCATTERED), 600)
    with pytest.raises(InputError, match=r"charge of .* was 0.3, and is now 0.316"):
        run(out, molecule(2 * SCATTERED - CHARGES), 900)


def restraint():
    force = mm.CustomBondForce("max(0, r - 5)^2")
    force.addBond(0, 4)
    return force


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"k": 1.01e5}, r"HarmonicBondForce, k of the bond of .*index 1\), .*index 2\) was 100000, and is now 101000"),
        ({"cutoff": 0.8}, r"NonbondedForce, cutoff was 0.9, and is now 0.8"),
        ({"charges": 0.8 * CHARGES}, r"charge of .*index 0\) was 0.3, and is now 0.24"),
        ({"charges": CHARGES + 0.01}, r"charge of .*index 0\) was 0.3, and is now 0.31"),
        ({"charges": SCATTERED, "scale14": 0.6}, r"charge of the exception of .*index 0\), .*index 3\)"),
        ({"mass": 13}, r"mass of .*index 2\) was 12, and is now 13"),
        ({"length": 0.151}, r"length of the constraint of .* was 0.15, and is now 0.151"),
        ({"box": 2.01}, r"the box was 2 x 2 x 2 nm, and is now 2.01 x"),
        ({"wall": 1.6}, r"CustomExternalForce .*, edge of the term of .*index 4\) was 1.5, and is now 1.6"),
        ({"wall": 0}, r"the CustomExternalForce '50\*max\(0,x-edge\)\^2' is gone"),
        ({"more": [restraint()]}, r"the CustomBondForce 'max\(0,r-5\)\^2' is new"),
        ({"nbfix": 3.1e-6, "numbers": (1, 2, 0)}, r"types of .*index 2\), .*index 4\) was 3e-06, and is now 3.1e-06"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_a_real_change_is_refused_with_what_differs_and_nothing_is_touched(out, change, words):
    before = contents(out)
    with pytest.raises(InputError, match=rf"^system: this differs .*{words}"):
        run(out, molecule(**change), 900)
    assert contents(out) == before


def many_forces():
    """The forces that `molecule` lacks, and that are compared in a way of their own."""
    maps, solvent = mm.CMAPTorsionForce(), mm.GBSAOBCForce()
    for number in range(2):
        maps.addMap(2, [1 + number, 2, 3, 4])
        maps.addTorsion(1 - number, *[(number + atom) % 6 for atom in (0, 1, 2, 3, 1, 2, 3, 4)])
    for charge in SCATTERED:
        solvent.addParticle(charge, 0.15, 0.8)
    centres, three = mm.CustomCentroidBondForce(2, "k*distance(g1, g2)"), mm.CustomCompoundBondForce(3, "s*x1*y2")
    centres.addPerBondParameter("k")
    centres.addBond([centres.addGroup([0, 1], [1, 2]), centres.addGroup([4], [1])], [3])
    three.addGlobalParameter("s", 2)
    three.addBond([0, 1, 2])
    nested, between = mm.CustomCVForce("f(d)"), mm.CustomNonbondedForce("r")
    nested.addCollectiveVariable("d", restraint())
    nested.addTabulatedFunction("f", mm.Continuous1DFunction([1, 2, 3], 0, 1))
    between.addInteractionGroup([0, 1], [4])
    system = molecule(more=[maps, solvent, centres, three, nested, between, restraint(), restraint()])
    system.setVirtualSite(5, mm.TwoParticleAverageSite(0, 1, 0.25, 0.75))
    system.getForce(2).addGlobalParameter("on", 1)
    system.getForce(2).addParticleParameterOffset("on", 1, 0.1, 0, 0)
    system.getForce(2).addExceptionParameterOffset("on", 3, 0.1, 0, 0)
    return system


def test_no_number_in_a_system_can_change_unseen():
    text, labels = mm.XmlSerializer.serialize(many_forces()), labels_of(plain_topology(6))
    numbers = list(re.finditer(r' (?!version|openmmVersion)\w+="(-?[\d.]+(?:e-?\d+)?)"', text))
    assert len(numbers) > 250

    def differences(new):
        return compare(ElementTree.fromstring(text), ElementTree.fromstring(new), labels, True).differences

    assert not differences(text)
    for found in numbers:
        other = (int(found[1]) + 1) % 2 if found[1] in ("0", "1") else 1
        assert differences(f"{text[: found.start(1)]}{other}{text[found.end(1) :]}"), text[: found.end()][-200:]


def test_small_charges_that_are_all_scaled_are_no_scatter(tmp_path):
    run(tmp_path, molecule(CHARGES / 10))
    with pytest.raises(InputError, match=r"was 0.03, and is now 0.024"):
        run(tmp_path, molecule(0.8 * CHARGES / 10), 600)


def test_the_charges_of_water_do_not_scatter(tmp_path):
    beads = [Bead(name, "HOH", 1, (0.1 * n, 0.02 * n * n, 0)) for n, name in enumerate(("H1", "O", "H2"))]
    system = write_beads(tmp_path, beads, bonds=[(0, 1), (1, 2)])
    tables = changed(TABLES, system=system, dynamics=DYNAMICS, variables__r="distance(0, 2)")
    plain = (tmp_path / "system.xml").read_text()

    def run_with(charge):
        built, force = mm.XmlSerializer.deserialize(plain), mm.NonbondedForce()
        built.removeForce(1)
        for one in (charge, -2 * charge, charge):
            force.addParticle(one, 0.1, 0)
        force.createExceptionsFromBonds([(0, 1), (1, 2)], 1, 1)
        built.addForce(force)
        (tmp_path / "system.xml").write_text(mm.XmlSerializer.serialize(built))
        run_files(tables, tmp_path / "out", 100)

    run_with(0.417)
    with pytest.raises(InputError, match=r"charge of A:HOH1-H1 \(index 0\) was 0.417, and is now 0.4238"):
        run_with(0.4238)


def test_the_xml_of_an_older_openmm_is_no_change(out, extended):
    def older(text):
        tree = ElementTree.fromstring(text)
        tree.set("openmmVersion", "7.4")
        force = tree.find("Forces/Force[@type='NonbondedForce']")
        force.set("version", "3")
        del force.attrib["exceptionsUsePeriodic"], force.attrib["includeDirectSpace"]
        return ElementTree.tostring(tree, encoding="unicode")

    edit_stored(out, "system", older)
    assert last_positions(run(out, molecule(), 900)) == extended


def test_the_xml_of_a_newer_openmm_names_the_release_that_reads_it(out):
    edit_stored(out, "system", lambda text: text.replace('version="4"', 'version="99"'))
    with pytest.raises(RunError, match=r"cannot load .*system-000001.xml.gz.* which wrote it"):
        run(out, molecule(), 900)


def test_a_damaged_system_is_named(out):
    (file := next(out.glob("openmm/system-*"))).write_bytes(file.read_bytes()[:-5])
    with pytest.raises(RunError, match=f"{file.name} is missing or damaged"):
        run(out, molecule(), 900)


def test_the_stored_system_can_be_kept_in_spite_of_a_change(out, extended):
    with pytest.raises(InputError, match='resume_system = "stored"'):
        run(out, molecule(k=2e5), 900, resume_system="built")
    done = run(out, molecule(k=2e5, box=2.2), 900, resume_system="stored")
    assert last_positions(done) == extended
    assert "was 100000, and is now 200000" in warned(done, "goes on with its stored System")[0]
    assert "resume_system" not in done.settings


def test_other_keys_are_refused_with_both_values(out, tmp_path):
    with pytest.raises(InputError, match=r'states.B: .* it was "r > 0.7", and is now "r > 0.8"'):
        run(out, molecule(), states={"A": "r < 0.6", "B": "r > 0.8"})
    with pytest.raises(InputError, match=r"dynamics.friction: .* it was 5.0/ps, and is now 2.0/ps"):
        run(out, molecule(), integrator=mm.LangevinMiddleIntegrator(300, 2, 0.001))


def test_a_built_in_model_goes_on_as_it_is_stored(tmp_path):
    """A later release may write its force otherwise."""
    tables = changed(WELL, sampling=TABLES["sampling"])
    same = run_files(tables, tmp_path / "same", 300).directory
    other = shutil.copytree(same, tmp_path / "other")
    edit_stored(other, "system", lambda text: text.replace('energy="', 'energy="x+'))
    assert last_positions(run_files(tables, other, 3000)) != last_positions(run_files(tables, same, 3000))


# Preparation


class Killed(Exception):
    pass


def test_a_preparation_goes_on_with_the_system_that_began_it(tmp_path, monkeypatch):
    recipe = {"system": {"minimize": True, "equilibrate": "0.2 ps", "pressure": "1 bar"}}
    whole = run(tmp_path / "whole", molecule(), **recipe)
    commit = launch.Store.commit_start

    def die_after(store, progress):
        commit(store, progress)
        raise Killed

    for name in ("cut", "changed"):
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(launch.Store, "commit_start", die_after)
            run(tmp_path / name, molecule(), **recipe)
    assert last_positions(run(tmp_path / "cut", molecule(SCATTERED), **recipe)) == last_positions(whole)
    assert last_positions(run(tmp_path / "cut", molecule(SCATTERED), 900, **recipe)) == last_positions(
        run(tmp_path / "whole", molecule(), 900, **recipe)
    )
    # With no samples yet, other physics begins anew.
    run(tmp_path / "changed", molecule(k=2e5), **recipe)
    (stored,) = (tmp_path / "changed").glob("openmm/*")
    assert 'k="200000"' in gzip.decompress(stored.read_bytes()).decode()


# The integrator, and forces that are variables


def multiple_steps(inner=2):
    return mm.MTSLangevinIntegrator(300, 5, 0.001, [(0, 1), (1, inner)])


def grouped(group=1, **changes):
    system = molecule(**changes)
    system.getForce(0).setForceGroup(group)
    return system


def test_an_own_integrator_is_stored_and_its_force_groups_count(tmp_path):
    run(tmp_path / "same", grouped(), integrator=multiple_steps())
    other = shutil.copytree(tmp_path / "same", tmp_path / "other")
    with pytest.raises(InputError, match="forceGroup was 1, and is now 0"):
        run(other, grouped(0), 600, multiple_steps())
    with pytest.raises(InputError, match="the integrator has other steps"):
        run(other, grouped(), 600, multiple_steps(4))
    kept = run(other, grouped(), 600, multiple_steps(4), resume_system="stored")
    assert last_positions(kept) == last_positions(run(tmp_path / "same", grouped(), 600, multiple_steps()))


def test_a_variable_that_is_a_force_is_compared_and_not_digested(tmp_path):
    def variables(energy, *atoms):
        force = mm.CustomBondForce(energy)
        force.addBond(*atoms)
        return {"r": force}

    run(tmp_path, molecule(), variables=variables("r", 0, 3))
    assert run(tmp_path, molecule(), 600, variables=variables("r ;", 3, 0)).result["md_steps"] >= 600
    with pytest.raises(InputError, match=r"variables.r: .*energy was 'r', and is now '0.9\*r'"):
        run(tmp_path, molecule(), 900, variables=variables("0.9*r", 0, 3), resume_system="built")


# Forces that hold code


def pull(state):
    return 0.0, np.full((6, 3), 0.5)


def push(state):
    return 0.0, np.full((6, 3), -0.5)


class Trap:
    """Makes a folder when it is unpickled."""

    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


@needs_python_force
def test_a_python_force_is_known_by_its_code_and_the_rest_is_still_restored(tmp_path, monkeypatch):
    def system(**changes):
        return molecule(more=[mm.PythonForce(pull)], **changes)

    run(tmp_path / "same", system())
    other = shutil.copytree(tmp_path / "same", tmp_path / "other")
    assert pickle.dumps(pull).hex() not in gzip.decompress(next(other.glob("openmm/*")).read_bytes()).decode()
    assert last_positions(run(other, system(charges=SCATTERED), 600)) == last_positions(
        run(tmp_path / "same", system(), 600)
    )
    with pytest.raises(InputError, match="the PythonForce is gone"):
        run(other, molecule(), 900, resume_system="built")
    monkeypatch.setattr(pull, "__code__", push.__code__)  # under the same name, and so with the same pickle
    with pytest.raises(InputError, match=r"in the PythonForce, function was 'code "):
        run(other, system(), 900, resume_system="stored")
    run(other, system(), 900, resume_system="built")
    assert len(warned(run(other, system(), 1200), "could not be shown to be the same")) == 1


@needs_python_force
@pytest.mark.parametrize("name", ["system", "integrator"])
def test_a_pickle_in_a_run_directory_is_never_loaded(tmp_path, name):
    run(tmp_path / "run", grouped(), integrator=multiple_steps())
    tree = ElementTree.fromstring(mm.XmlSerializer.serialize(mm.PythonForce(pull)))
    tree.set("function", pickle.dumps(Trap(tmp_path / "unpickled")).hex())
    force = ElementTree.tostring(tree, encoding="unicode")
    edit_stored(
        tmp_path / "run",
        name,
        lambda text: text.replace("<Forces>", f"<Forces>{force}") if "<Forces>" in text else force,
    )
    with pytest.raises((InputError, RunError), match=r"PythonForce is gone|more than OpenMM's own"):
        run(tmp_path / "run", grouped(), 600, multiple_steps())
    assert not (tmp_path / "unpickled").exists()


@needs_python_force
def test_a_system_that_cannot_be_serialized_is_refused_in_words(tmp_path):
    with pytest.raises(InputError, match=r"cannot serialize the System.*top level of a file"):
        run(tmp_path, molecule(more=[mm.PythonForce(lambda state: pull(state))]))


def test_a_file_that_a_plugin_names_is_known_by_its_contents(tmp_path, monkeypatch):
    """No plugin is needed to write one's XML."""

    def stored(name, content):
        (tmp_path / name).write_text(content)
        monkeypatch.setattr(mm.XmlSerializer, "serialize", lambda _: f'<Force file="{tmp_path / name}" type="Model"/>')
        return serialized.Serialized.of(None).xml

    assert stored("a.pt", "weights") == stored("moved.pt", "weights") != stored("a.pt", "others")


# Atoms and images


def test_a_new_starting_structure_leaves_the_atoms_of_within_as_they_are(tmp_path):
    def write(near, far):
        places = [(0, 0, 0), (0, 0.2, 0), (near, 0, 0), (far, 0, 0)]
        return write_beads(tmp_path, [Bead(f"C{n}", "BEA", n + 1, place) for n, place in enumerate(places)])

    shell = "around 0.4 nm index 0"
    variables = {"r": f"distance(0, '{shell}')"}
    tables = changed(TABLES, system=write(0.3, 0.8), dynamics=DYNAMICS, variables=variables, output__atoms=shell)
    run_files(tables, tmp_path / "out", 100)
    write(0.8, 0.3)
    assert Study.from_settings(**tables)._job.selections[shell] == [1, 3]
    for steps in (300, 500):  # the second reads what the first has stored anew
        run_files(tables, tmp_path / "out", steps)
        manifest = json.loads((tmp_path / "out/manifest.json").read_text())
        assert manifest["md_steps"] >= steps
        assert manifest["path_atoms"] == [1, 2]
        assert "(index 1), A:BEA3-C2 (index 2)" in dict(manifest["understood"])["selection"]


@pytest.mark.parametrize("stores_atoms", [True, False])
def test_a_structure_that_is_wrapped_otherwise_leaves_the_images_as_they_are(tmp_path, stores_atoms):
    def write(shift):
        rod = [Bead("C", "ROD", n + 1, ((0.3 * n + 2 + shift) % 3, 1, 1)) for n in range(6)]
        return write_beads(tmp_path, rod, box=[3, 3, 3])

    tables = changed(TABLES, system=write(0), dynamics=DYNAMICS, variables__r="radius_of_gyration('all')")
    first = Study.from_settings(**tables)._job.identity
    run_files(tables, tmp_path / "same", 100)
    other = shutil.copytree(tmp_path / "same", tmp_path / "other")
    expected = last_positions(run_files(tables, tmp_path / "same", 400))
    if not stores_atoms:
        without_stored_xml(other)
        without_stored_selections(other)
    write(-1.5)
    assert Study.from_settings(**tables)._job.identity != first
    assert last_positions(run_files(tables, other, 400)) == expected
    rows = dict(json.loads((other / "manifest.json").read_text())["understood"])
    assert float(rows["variable r"]) == pytest.approx(np.std(0.3 * np.arange(6)), abs=1e-4)


def without_stored_selections(directory):
    (file,) = directory.glob("inventory-*.nc")
    write_checkpoint(file, replace(read_checkpoint(file, object), selections=[]), [])
    edit_manifest(directory, lambda manifest: manifest["inventory"].update(crc32=zlib.crc32(file.read_bytes())))


def test_a_selection_that_finds_other_atoms_under_other_names_is_refused_with_both(tmp_path):
    beads = [Bead("C1", "BEA", 1), Bead("C2", "BEA", 1, (0.2, 0, 0)), Bead("C3", "BEA", 1, (0, 0.2, 0.1))]
    system = write_beads(tmp_path, beads)
    tables = changed(TABLES, system=system, dynamics=DYNAMICS, variables__r="distance(0, 'name C2')")
    run_files(tables, tmp_path / "out", 100)
    write_pdb(tmp_path / "start.pdb", [beads[0], beads[1]._replace(name="C3"), beads[2]._replace(name="C2")])
    with pytest.raises(InputError, match=r"it was 1 atom: A:BEA1-C2 \(index 1\), and is now .*C2 \(index 2\)"):
        run_files(tables, tmp_path / "out", 300)


# Directories that hold no System


def test_a_directory_without_a_system_stores_it_when_it_is_resumed(out):
    assert not warned(run(without_stored_xml(out), molecule(), 600), "resume_system")
    assert warned(run(out, molecule(SCATTERED), 900), "stored charges")


def test_a_stranded_directory_needs_the_users_word_and_keeps_a_warning(out):
    without_stored_xml(out)
    with pytest.raises(InputError, match=r'only a digest.* energy was .* resume_system = "built"'):
        run(out, molecule(SCATTERED), 600)
    for change, words in (({"mass": 13}, "was 12, and is now 13"), ({"box": 2.1}, "the box was")):
        with pytest.raises(InputError, match=words):
            run(out, molecule(**change), 600, resume_system="built")
    run(out, molecule(SCATTERED), 600, resume_system="built")
    assert len(warned(run(out, molecule(SCATTERED), 900), "could not be shown to be the same")) == 1
    with pytest.raises(InputError, match="is now 200000"):  # the key has done its work, and excuses no more
        run(out, molecule(SCATTERED, k=2e5), 1200, resume_system="built")


@pytest.fixture
def charmm36(tmp_path, monkeypatch):
    """The settings of a run that commit edc5d67 wrote under a hash seed of its own. Never write the archive again."""
    shutil.unpack_archive(CHARMM36_RUN, tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return Run("run").settings


def resume_by_command(tables, steps, hash_seed, out="run"):
    Path("run.toml").write_text(tomlkit.dumps(tables | {"stop": {"md_steps": steps}}))
    options = ("--platform", "Reference", "--workers", 1, "--copies", 1)
    return cli("run", "run.toml", "--out", out, *options, env=os.environ | {"PYTHONHASHSEED": str(hash_seed)})


def test_a_released_charmm36_run_resumes_under_another_hash_seed(charmm36):
    done = resume_by_command(charmm36, 1500, 2)
    assert done.returncode == 0, done.stderr
    assert Run("run").result["md_steps"] >= 1500
    assert not warned(Run("run"), "start a new run")


@pytest.mark.long
def test_a_released_charmm36_run_with_another_cutoff_or_force_field_is_refused(charmm36):
    done = resume_by_command(changed(charmm36, system__nonbondedCutoff="0.55 nm"), 1500, 2)
    assert "system.nonbondedCutoff was 0.6 nm, and is now 0.55 nm" in done.stderr
    assert resume_by_command(charmm36, 1500, 2).returncode == 0
    assert resume_by_command(charmm36, 2500, 3).returncode == 0
    other = changed(charmm36, system__forcefield=["charmm36.xml", "charmm36/tip3p-pme-b.xml"])
    assert "charge of A:HOH1-O (index 0) was -0.834, and is now -0.83" in resume_by_command(other, 3500, 4).stderr


@pytest.mark.long
def test_a_builder_with_charmm36_resumes_under_another_hash_seed(charmm36):
    Path("build.py").write_text(
        "import openmm\n"
        "from openmm import app\n"
        "def make():\n"
        "    pdb = app.PDBFile('salt.pdb')\n"
        "    system = app.ForceField('charmm36.xml', 'charmm36/water.xml').createSystem(pdb.topology)\n"
        "    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)\n"
        "    made = app.Simulation(pdb.topology, system, integrator, openmm.Platform.getPlatformByName('Reference'))\n"
        "    made.context.setPositions(pdb.positions)\n"
        "    return made\n"
    )
    tables = charmm36 | {"system": {"python": "build.py:make"}}
    for steps, hash_seed in ((500, 1), (1500, 2)):
        done = resume_by_command(tables, steps, hash_seed, "new")
        assert done.returncode == 0, done.stderr
    assert Run("new").result["md_steps"] >= 1500
