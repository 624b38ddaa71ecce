"""Wire fencing in which the solvent keeps its velocities, or relaxes: its balance, its invariants and its purpose."""

import copy
import functools
from dataclasses import replace

import numpy as np
import openmm as mm
import pytest
from harness import IN_A_BATH, LIMIT, drawn, evolved, world, worst_shift
from support import Rig

from openmm_rare import Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._engines.openmm.context import Device
from openmm_rare._engines.openmm.solvent import ContextSolvent
from openmm_rare._paths import solvent
from openmm_rare._paths.context import MoveContext, Outcome
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.moves import wire_fence
from openmm_rare._paths.path import Path
from openmm_rare._paths.solvent import kick_solute, relax_solvent
from openmm_rare._systems.dynamics import OwnIntegrator

LEVEL, CAP = 1.26, 1.42
NVE = "dimer at constant energy"


@functools.cache
def excursions(kind):
    return world(kind).cut(lambda r, state: state > 0, lambda r, state: state[0] == 1 and r.max() >= LEVEL)


def fenced(kind, subpaths, chains, rounds, relaxing=None):
    ensemble, context = TisEnsemble(world(kind).classifier, LEVEL), replace(world(kind).context, solvent=relaxing)

    def move(paths, random):
        trial = yield from wire_fence.wire_fence_unweighted(paths[0], ensemble, CAP, subpaths, context, random)
        paths[0] = trial.path or paths[0]

    before = [(path,) for path in drawn(excursions(kind), chains, np.random.default_rng(0))]
    return before, evolved(world(kind), before, move, rounds)


@pytest.mark.parametrize("kind", IN_A_BATH)
def test_the_move_keeps_the_distribution_of_paths(kind):
    assert list(world(kind).rig.physics.solute) == [0, 1]
    assert worst_shift(*fenced(kind, 4, 1000, 3)) < LIMIT


def test_a_kick_that_always_sends_the_solute_on_is_caught(monkeypatch):
    def lowers(positions, atoms, old, new, context):
        read = context.classifier.read
        moved = positions.copy()
        moved[atoms] += 1e-6 * new
        return read(moved, moved)[0] < read(positions, positions)[0]

    def only_later(self):
        self._frame = int(self._random.integers(self._frame, self.inner_frames + 1))
        return self._piece.snapshot(self._frame)

    monkeypatch.setattr(solvent, "_same_way", lowers)
    monkeypatch.setattr(wire_fence._Fence, "pick", only_later)
    assert worst_shift(*fenced(NVE, 4, 1000, 3)) > LIMIT


def test_the_solvent_gets_further_than_with_fresh_velocities(monkeypatch):
    def squared_displacements():
        before, after = (
            [path.snapshot(int(path.order().argmax())) for (path,) in one] for one in fenced(NVE, 8, 300, 1)
        )
        return np.array([np.mean((a.positions[2:] - b.positions[2:]) ** 2) for a, b in zip(before, after, strict=True)])

    kept = squared_displacements()
    monkeypatch.setitem(vars(world(NVE).rig.physics), "solute", None)
    gain = kept - squared_displacements()
    assert gain.mean() > LIMIT * gain.std() / np.sqrt(len(gain))


def test_at_constant_energy_it_keeps_the_energy_and_the_momentum_and_turns_the_dimer_round():
    place, random = world(NVE), np.random.default_rng(0)

    def speed(point):
        return (
            place.classifier.read(point.positions + 1e-6 * point.velocities, point.velocities)[0]
            - (place.classifier.read(point.positions, point.velocities)[0])
        )

    for frame in range(0, 5000, 100):
        old = place.frames[0].snapshot(frame)
        new = kick_solute(old, place.context, random)
        assert place.rig.energy(new) == pytest.approx(9, abs=1e-9)
        assert new.velocities.sum(axis=0) == pytest.approx(old.velocities.sum(axis=0), abs=1e-9)
        assert speed(new) * speed(old) < 0
        assert np.corrcoef(new.velocities[2:].ravel(), old.velocities[2:].ravel())[0, 1] > 0.999999


def test_with_constraints_the_solute_takes_its_hydrogens_along():
    changes = {"variables.r": "distance(4, 8)", "states": {"A": "r < 0.25", "B": "r > 0.3"}, "sampling.order": "r"}
    rig = Rig(Study.from_file("alanine-300k", changes), "Reference", 1)
    assert list(rig.physics.solute) == [4, 8, 9]
    (segment,) = rig.segments(Propagate(rig.thermal(), Until(), 3, 0.5))
    old = Path.of(segment).snapshot(-1)
    new = kick_solute(old, MoveContext(rig.physics.classifier, rig.momenta), rig.random)
    others = np.setdiff1d(np.arange(22), [4, 8, 9])
    assert new.velocities[others] == pytest.approx(rig.momenta.on_step(old).velocities[others], abs=1e-4)
    assert new.velocities == pytest.approx(rig.momenta.constrained(new.positions, new.velocities), abs=1e-4)
    assert np.abs(new.velocities - old.velocities)[[4, 8, 9]].min() > 0


@pytest.mark.parametrize(("heat", "right"), [(1, True), (4, False)])
def test_relaxing_the_solvent_keeps_the_distribution_of_paths_unless_it_heats(heat, right, monkeypatch):
    kind = "dimer with friction"
    physics = world(kind).rig.physics
    hot = replace(physics, dynamics=replace(physics.dynamics, kT=heat * physics.dynamics.kT))
    monkeypatch.setattr(solvent, "_STEPS", 50)
    monkeypatch.setattr("openmm_rare._engines.openmm.solvent._FRICTION", 20.0)
    monkeypatch.setattr(world(kind).rig.momenta, "_plain", False)  # so that a kick comes with its forces

    def energy(path):
        return world(kind).context.potential_energy(path.snapshot(int(path.order().argmax())).positions)

    before, after = fenced(kind, 3, 300, 2, ContextSolvent(hot, Device("Reference"), 1))
    assert (max(worst_shift(before, after), worst_shift(before, after, energy)) < LIMIT) == right


def test_water_relaxes_around_ions_that_stay_where_they_are():
    rig = Rig(Study.from_file("nacl-retis"), "CPU", 1)
    assert rig.physics.solvated and list(rig.physics.solute) == [0, 1]
    context = MoveContext(rig.physics.classifier, rig.momenta, solvent=ContextSolvent(rig.physics, Device("CPU"), 1))
    relaxed, steps = relax_solvent(rig.positions, context, rig.random)
    assert steps == 200 and relaxed[:2] == pytest.approx(rig.positions[:2], abs=1e-6)
    assert 0.03 < np.sqrt(np.mean((relaxed - rig.positions)[2::3] ** 2)) < 0.1  # 0.05 nm by water's diffusion
    assert np.linalg.norm(relaxed[3::3] - relaxed[2::3], axis=1) == pytest.approx(0.09572, abs=1e-4)


@pytest.mark.parametrize(
    ("order", "atoms"),
    [
        ("distance('element Na', 'element Cl')", [0, 1]),
        ("r - 0.01 * coordination('element Na', 'water and name O', 0.32)", [0, 1]),
        ("r - 0.01 * coordination('index 0 1', 'water', 0.32)", [0, 1]),
        ("distance('index 0', 'index 2 5')", [0, 1, 2, 3, 4, 5, 6, 7]),
    ],
)
def test_the_solute_is_what_the_states_and_the_order_parameter_read(order, atoms):
    assert list(Study.from_file("nacl-retis", {"sampling.order": order})._job.physics.solute) == atoms


@pytest.mark.parametrize("groups", [([0, 2], [1, 5]), ([0], [1])])
@pytest.mark.parametrize("nested", [False, True])
def test_a_restraint_on_centres_of_mass_is_the_same_while_the_solute_has_no_mass(groups, nested):
    job = Study.from_file("nacl-retis")._job
    system, force = copy.deepcopy(job.physics.system), mm.CustomCentroidBondForce(2, "500 * distance(g1, g2)^2")
    force.addBond([force.addGroup(atoms) for atoms in groups])
    if nested:
        inner, force = force, mm.CustomCVForce("2 * inner")
        force.addCollectiveVariable("inner", inner)
    force.setForceGroup(7)
    system.addForce(force)
    device, energies = Device("Reference"), []
    relaxing = ContextSolvent(replace(job.physics, system=system), device, 1)
    for context in (device.context(system, mm.VerletIntegrator(0.001)), relaxing._open()):
        context.setPositions(job.start.positions)
        energies.append(context.getState(getEnergy=True, groups={7}).getPotentialEnergy()._value)
    assert energies[0] > 1 and energies[1] == pytest.approx(energies[0])


def test_a_relaxation_that_blows_up_is_counted():
    class Broken:
        def relaxed(self, start, steps):
            return np.full_like(start.positions, np.nan)

    place, outcomes = world("dimer with friction"), []
    ensemble, context = TisEnsemble(place.classifier, LEVEL), replace(place.context, solvent=Broken())

    def move(paths, random):
        outcomes.append((yield from wire_fence.wire_fence(paths[0], ensemble, 9.0, 2, context, random)).outcome)

    evolved(place, [drawn(excursions("dimer with friction"), 1, np.random.default_rng(0))], move, 1)
    assert outcomes == [Outcome.NOT_FINITE]


def test_your_own_integrator_gets_no_second_context():
    physics = Study.from_file("nacl-retis")._job.physics
    assert not replace(physics, dynamics=replace(physics.dynamics, own=OwnIntegrator("", ""))).solvated
