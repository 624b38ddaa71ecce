"""Extended groups in a periodic box, and the variables of binding and permeation."""

import itertools

import formats
import mdtraj
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from small_inputs import Bead, job_of, tables_of, value_at, write_beads, write_pdb

from openmm_rare import InputError, Study
from openmm_rare._cv import groups, measures
from openmm_rare._cv.images import assemble, toward_start


@pytest.fixture(params=["written", "measured"])
def either_way(request, monkeypatch):
    if request.param == "measured":
        monkeypatch.setattr(groups, "WRITTEN_ATOMS", 0)


def bilayer(middle, height=6.5, across=5):
    """Lipids of nine beads, with their heads 2.1 nm from the middle. Each is wrapped into the box as a whole."""
    beads, bonds = [], []
    for number, (i, j, side) in enumerate(itertools.product(range(across), range(across), (-1, 1)), 1):
        shift = -height * np.floor((middle + side * 1.1) / height)
        bonds += [(len(beads) + n, len(beads) + n + 1) for n in range(8)]
        heights = middle + side * np.linspace(2.1, 0.1, 9) + shift
        beads += [Bead(f"C{n}" if n else "P", "LIP", number, (0.55 * i, 0.55 * j, z)) for n, z in enumerate(heights)]
    return beads, (0.55 * across, 0.55 * across, height), bonds


@pytest.mark.parametrize("across", [3, 6])
@pytest.mark.parametrize("middle", [3.0, 0.2])
def test_a_bilayer_has_its_centre_wherever_the_box_cuts_it(tmp_path, middle, across):
    job = job_of(write_beads(tmp_path, *bilayer(middle, across=across)), z="position_z('name P')")
    assert (job.start.variables["z"] + 1) % 6.5 - 1 == pytest.approx(middle)


def test_the_centre_of_a_bilayer_is_continuous_as_it_drifts_and_its_lipids_diffuse(tmp_path, either_way):
    beads, box, bonds = bilayer(3.0, across=3)
    job = job_of(write_beads(tmp_path, beads, box, bonds), x="position_x('name P')", z="position_z('name P')")
    velocities = np.repeat(np.random.default_rng(0).normal(size=(18, 3)) * [1, 1, 0] + [0, 0, 1], 9, axis=0)
    for time in np.linspace(0, 10, 21):
        moved = job.start.positions + time * velocities
        assert [value_at(job, name, moved) for name in "xz"] == pytest.approx(moved[::9].mean(axis=0)[[0, 2]])


def test_two_layers_half_a_box_apart_stay_as_the_file_has_them(tmp_path):
    heights = [6.1, 5.9, 5.8, 6.0, 2.0, 2.2, 1.9, 2.3]
    beads = [Bead("P", "LIP", n + 1, (0.5 + 0.6 * (n % 4), 1 + n // 4, z)) for n, z in enumerate(heights)]
    job = job_of(write_beads(tmp_path, beads, (3, 3, 8)), z="position_z('name P')")
    assert job.start.variables["z"] == pytest.approx(4.025)


def test_a_slab_that_is_thicker_than_half_the_box_is_put_together():
    box = np.array([[2, 0, 0], [1, 1.8, 0], [0, 0, 7]])
    slab = np.random.default_rng(0).random((600, 3)) * [1, 1, 5 / 7] @ box + [0, 0, 4]
    wrapped = slab - np.floor(slab @ np.linalg.inv(box)) @ box
    assembly = assemble(np.arange(600), wrapped, np.arange(600), box)
    assert assembly.extended
    assert np.ptp((wrapped + assembly.shifts - slab)[:, 2]) == pytest.approx(0, abs=1e-9)


def test_a_multimer_that_nearly_fills_the_box_keeps_its_size(tmp_path, either_way):
    whole = 0.25 * np.arange(16)[:, None] * [1, 0, 0] + [2.6, 1, 1]
    saved = whole - 5 * np.repeat([0, 0, 1, 1], 4)[:, None] * [1, 0, 0]
    beads = [Bead(f"C{n % 4}", "ROD", n // 4 + 1, tuple(position)) for n, position in enumerate(saved)]
    system = write_beads(tmp_path, beads, (5, 3, 3), [(n, n + 1) for n in range(15) if n % 4 < 3])
    job = job_of(system, size="radius_of_gyration('all')", off=f"rmsd('all', '{system['structure']}')")
    assert job.start.variables == pytest.approx({"size": whole[:, 0].std(), "off": 0}, abs=1e-6)


def test_a_vapour_is_small_wherever_it_condenses(tmp_path):
    beads = [Bead("C", "GAS", n + 1, (1 + 3 * (n % 2), 1 + 3 * (n // 2), 1 + n)) for n in range(4)]
    job = job_of(write_beads(tmp_path, beads, (6, 6, 6)), size="radius_of_gyration('all')")
    assert value_at(job, "size", [[0.1, 0, 0], [5.9, 0, 0], [0, 6.1, 0], [0, -0.1, 12]]) == pytest.approx(0.1)


def test_a_trajectory_at_constant_pressure_is_scaled_and_unwrapped(tmp_path):
    beads, box, bonds = bilayer(3.0, across=3)
    tables = tables_of(write_beads(tmp_path, beads, box, bonds), z="position_z('name P')")
    start, scales = np.array([bead.position for bead in beads]), np.array([1.0, 1.03, 0.98])
    centres = np.repeat(start.reshape(-1, 9, 3).mean(axis=1), 9, axis=0)
    lifts = np.array([0, 1.5, 3.0])[:, None, None] * [0, 0, 1]
    lengths = scales[:, None] * box
    frames = (start - centres + scales[:, None, None] * (centres + lifts)) % lengths[:, None]
    topology = mdtraj.load(tables["system"]["structure"]).topology
    mdtraj.Trajectory(frames, topology, None, lengths, np.full((3, 3), 90)).save(file := str(tmp_path / "npt.nc"))
    tables["sampling"] = {"method": "tps", "tps": {"initial_path": file}}
    job = Study.from_settings(**tables)._job
    assert job.trajectories[0] == pytest.approx(start + lifts, abs=1e-4)
    assert "scaled to the system's box, by up to 3.0%" in job.source.remarks.notes[-1]

    mdtraj.Trajectory(frames, topology, None, 1.3 * lengths, np.full((3, 3), 90)).save(file)
    with pytest.raises(InputError, match="even within 10%"):
        Study.from_settings(**tables)


def test_a_displacement_has_a_sign_and_takes_the_nearest_image(tmp_path):
    beads = [Bead("P", "LIP", 1, (0.5, 1, 6)), Bead("P", "LIP", 2, (0.7, 1, 7)), Bead("C", "LIG", 3, (2.9, 1.2, 1.5))]
    variables = {axis * 2: f"displacement_{axis}('name P', 'resname LIG')" for axis in "xyz"}
    job = job_of(write_beads(tmp_path, beads, (3, 3, 8)), **variables)
    assert job.start.variables == pytest.approx({"xx": -0.7, "yy": 0.2, "zz": 3.0})


def test_a_ligand_is_measured_after_a_fit_on_its_receptor(tmp_path):
    bound = np.array([[1, 1, 1], [1.4, 1, 1], [1.4, 1.4, 1], [1.4, 1.4, 1.4], [2, 1, 1], [2.1, 1, 1], [2.1, 1.1, 1]])
    beads = [Bead("CA", "ALA", n + 1, tuple(place)) for n, place in enumerate(bound[:4])]
    beads += [Bead(f"C{n}", "LIG", 5, tuple(place), "B") for n, place in enumerate(bound[4:])]
    system, file = write_beads(tmp_path, beads, (6, 6, 6), [(4, 5), (5, 6)]), write_pdb(tmp_path / "bound.pdb", beads)
    job = job_of(system, out=f"rmsd('resname LIG', '{file}', 'name CA')")
    left = Rotation.from_rotvec([0.3, -1, 2]).apply(bound + np.repeat([[0, 0, 0], [0.6, 0, 0.8]], [4, 3], axis=0)) + 3
    assert job.warnings == []
    assert value_at(job, "out", left) == pytest.approx(1.0)
    assert value_at(job, "out", left + np.repeat([[0, 0, 0], [6, -12, 0]], [4, 3], axis=0)) == pytest.approx(1.0)
    assert "fits 'resname LIG' on itself" in job_of(system, out=f"rmsd('resname LIG', '{file}')").warnings[0]


@pytest.fixture(scope="module")
def in_water(tmp_path_factory):
    topology, positions, _ = formats.solvated()
    file = formats.write_structure(tmp_path_factory.mktemp("water") / "start.pdb", topology, positions)
    fields = ["amber14/protein.ff14SB.xml", "amber14/tip3p.xml"]
    return {"forcefield": fields, "structure": str(file), "nonbondedCutoff": "0.8 nm"}, mdtraj.load(str(file))


@pytest.mark.parametrize("searches", [False, True])
def test_the_least_distance_is_mdtrajs(in_water, either_way, monkeypatch, searches):
    monkeypatch.setattr(measures, "_PAIRS_WITHOUT_SEARCH", 0 if searches else 10**9)
    system, frame = in_water
    job = job_of(
        system,
        d="min_distance('name CA CB', 'water and resindex 3 to 12')",
        own="min_distance('index 4 14', 'index 4 14')",
    )
    pairs = frame.top.select_pairs("name CA CB", "water and resid 3 to 12")
    assert job.start.variables["d"] == pytest.approx(mdtraj.compute_distances(frame, pairs).min(), abs=2e-3)
    assert job.start.variables["own"] == pytest.approx(mdtraj.compute_distances(frame, [(4, 14)]).item(), abs=1e-4)


@pytest.mark.parametrize(("first", "second"), [("protein", "water"), ("water", "water")])
def test_hydrogen_bonds_are_counted_once_each(in_water, first, second):
    system, frame = in_water
    job = job_of(
        system, n=f"hydrogen_bonds('{first}', '{second}')", m=f"hydrogen_bonds('{first}', '{second}', 0.45, 70*deg)"
    )
    frame = mdtraj.Trajectory(job.start.positions, frame.top, None, frame.unitcell_lengths, frame.unitcell_angles)
    one, other = (set(frame.top.select(f"{text} and element N O")) for text in (first, second))
    bonds = [(a.index, b.index) for bond in frame.top.bonds for a, b in (bond, bond[::-1]) if b.element.symbol == "H"]
    triples = np.array(
        [(h, d, a) for d, h in bonds for a in (other if d in one else set()) | (one if d in other else set()) if a != d]
    )
    distances, angles = mdtraj.compute_distances(frame, triples[:, 1:])[0], mdtraj.compute_angles(frame, triples)[0]
    counts = [np.sum((distances < most) & (angles < np.radians(widest))) for most, widest in ((0.35, 30), (0.45, 70))]
    assert counts[1] > counts[0] >= (first == "water")
    assert list(job.start.variables.values()) == counts
    with pytest.raises(InputError, match="needs an N or O"):
        job_of(system, n="hydrogen_bonds('name CA', 'water')")


def test_a_few_molecules_far_apart_are_no_layer_and_bring_a_warning(tmp_path):
    places = [(0.5, 1, 2), (3, 4.4, 0.3), (4.6, 2.5, 4)]
    job = job_of(
        write_beads(tmp_path, [Bead("C", "GAS", n + 1, place) for n, place in enumerate(places)], (6, 6, 6)),
        x="position_x('all')",
    )
    assert value_at(job, "x", [[0.1, 0, 0], [5.9, 0, 0], [6.3, 0, 0]]) == pytest.approx(0.1)
    assert "far apart in the box" in job.warnings[0]


def test_a_bilayer_of_lipids_that_do_not_touch_has_its_centre(tmp_path):
    beads, (side, _, height), bonds = bilayer(0.2, across=3)
    beads = [bead._replace(position=np.multiply(bead.position, [2, 2, 1])) for bead in beads]
    job = job_of(write_beads(tmp_path, beads, (2 * side, 2 * side, height), bonds), z="position_z('name P')")
    assert (job.start.variables["z"] + 1) % 6.5 - 1 == pytest.approx(0.2)


def test_a_droplet_is_put_together_in_a_dodecahedron():
    box = 6.4 * np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]])
    grid = 0.5 * np.array([*itertools.product(range(-5, 6), repeat=3)])
    ball = grid[np.linalg.norm(grid, axis=1) <= 2.5]
    wrapped, count = ball - np.floor(ball @ np.linalg.inv(box)) @ box, len(ball)
    assembly = assemble(np.arange(count), wrapped, np.arange(count), box)
    assert np.ptp(wrapped + assembly.shifts - ball, axis=0) == pytest.approx([0, 0, 0], abs=1e-9)


def test_a_multimer_that_has_turned_in_a_trajectory_stays_whole():
    rod, box = 0.25 * (np.arange(16)[:, None] - 7.5) * [1, 0, 0], 5 * np.eye(3)
    turned = np.array([Rotation.from_euler("z", angle, degrees=True).apply(rod) for angle in (0, 135, 180)]) + 1
    saved = turned - 5 * np.floor(np.repeat(turned[:, ::4], 4, axis=1) / 5)
    found = toward_start(saved, rod + 1, np.arange(16), np.arange(16) // 4, box)
    assert found == pytest.approx(turned)
