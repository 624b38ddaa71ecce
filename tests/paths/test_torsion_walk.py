"""Rotations about bonds: which there are, that they keep the Boltzmann distribution, and their use in wire fencing."""

import numpy as np
import openmm as mm
import pytest
from harness import LIMIT, World, drawn, evolved, worst_shift
from openmm import app
from support import Rig

from openmm_rare import Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._paths import torsion_walk as walks
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.moves.wire_fence import wire_fence_unweighted
from openmm_rare._paths.path import Path


def chain_of_five():
    """Two torsions with low barriers. The states are of the first, and its barrier depends on the second."""
    system, topology = mm.System(), app.Topology()
    residue = topology.addResidue("PEN", topology.addChain())
    angles = mm.HarmonicAngleForce()
    torsions = mm.CustomCompoundBondForce(
        5, "-3 * cos(a) * (1.3 + cos(b)) - 5 * cos(b); a = dihedral(p1, p2, p3, p4); b = dihedral(p2, p3, p4, p5)"
    )
    torsions.addBond(range(5))
    for atom in range(5):
        topology.addAtom(f"C{atom}", app.element.carbon, residue)
        system.addParticle(14.0)
    bonds = mm.HarmonicBondForce()
    for atom in range(4):
        bonds.addBond(atom, atom + 1, 0.15, 2e4)
    for atom in range(3):
        angles.addAngle(atom, atom + 1, atom + 2, 1.9, 400)
    for force in (bonds, angles, torsions):
        system.addForce(force)
    simulation = app.Simulation(
        topology, system, mm.LangevinMiddleIntegrator(300, 10, 0.004), mm.Platform.getPlatform(0)
    )
    simulation.context.setPositions([(-0.05, 0.14, 0), (0, 0, 0), (0.15, 0, 0), (0.2, 0.14, 0), (0.35, 0.14, 0.02)])
    return simulation


@pytest.fixture(scope="module")
def place():
    study = Study.from_settings(
        system={"python": f"{__file__}:chain_of_five"},
        dynamics={"steps_per_frame": 6},
        variables={"q": "-cos(dihedral(0, 1, 2, 3))"},
        states={"A": "q < -0.9", "B": "q > 0.95"},
        sampling={"order": "q"},
    )
    rig = Rig(study, "Reference", 1)
    (segment,) = rig.segments(Propagate(rig.thermal(), Until(), 40_000, 0.5))
    return World(rig, MoveContext(rig.physics.classifier, rig.momenta), [Path.of(segment)])


def shift(place):
    ensemble = TisEnsemble(place.classifier, -0.6)

    def move(paths, random):
        paths[0] = (yield from wire_fence_unweighted(paths[0], ensemble, 0.5, 1, place.context, random)).path or paths[
            0
        ]

    def cosine_of_the_other_torsion(path):
        first, middle, last = np.diff(path.snapshot(1).positions[1:], axis=0)
        normals = np.cross(first, middle), np.cross(middle, last)
        return normals[0] @ normals[1] / np.prod(np.linalg.norm(normals, axis=1))

    pool = place.cut(lambda q, state: state > 0, lambda q, state: state[0] == 1 and q.max() >= -0.6)
    before = [(path,) for path in drawn(pool, 400, np.random.default_rng(0))]
    after = evolved(place, before, move, 3)
    return max(worst_shift(before, after), worst_shift(before, after, cosine_of_the_other_torsion))


def test_wire_fencing_with_a_walk_keeps_the_distribution_of_paths(place):
    assert len(place.rig.physics.torsions) == 2
    assert shift(place) < LIMIT


def test_a_walk_that_ignores_the_energy_is_caught(place, monkeypatch):
    monkeypatch.setattr(place.rig.momenta, "log_boltzmann_factor", lambda positions: 0.0)
    assert shift(place) > LIMIT


def test_alanine_turns_about_phi_psi_and_its_amide_bonds_and_keeps_its_shape():
    rig = Rig(Study.from_file("alanine-300k"), "Reference", 1)
    assert [(first, second) for first, second, _ in rig.physics.torsions] == [(4, 6), (6, 8), (8, 14), (14, 16)]
    moved, energies = walks.torsion_walk(rig.positions, lambda _: True, rig.momenta, rig.random)
    assert energies == walks.ROTATIONS + 1 and not np.allclose(moved, rig.positions)
    pairs = [rig.physics.system.getConstraintParameters(n)[:2] for n in range(rig.physics.system.getNumConstraints())]
    for first, second in [*pairs, (4, 8), (6, 14), (8, 16), (5, 6), (8, 15)]:
        lengths = [np.linalg.norm(one[first] - one[second]) for one in (moved, rig.positions)]
        assert lengths[0] == pytest.approx(lengths[1], abs=1e-12)


def test_a_walk_stays_where_it_is_allowed(place):
    moved, energies = walks.torsion_walk(place.rig.positions, lambda _: False, place.rig.momenta, place.rig.random)
    assert moved is place.rig.positions and energies == 1


@pytest.mark.parametrize("protocol", ["nacl-retis", "dimer-high-tis", "double-well-tis"])
def test_systems_without_free_torsions(protocol):
    assert Study.from_file(protocol)._job.physics.torsions == []
