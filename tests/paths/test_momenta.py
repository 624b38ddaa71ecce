import molecules
import numpy as np
import openmm as mm
import pytest
from scipy import stats
from support import Rig

from openmm_rare import Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._paths.path import Path


def molecule(dynamics, integrator=None, **options):
    simulation = molecules.chain(integrator or mm.VerletIntegrator(0.001), **options)
    return Rig(Study.from_simulation(simulation, dynamics=dynamics, **molecules.STATES), "Reference")


def momenta_of(rig, point):
    masses = rig.physics.masses
    arms = point.positions - (masses * point.positions).sum(axis=0) / masses.sum()
    return np.concatenate(
        ((masses * point.velocities).sum(axis=0), np.cross(arms, masses * point.velocities).sum(axis=0))
    )


@pytest.mark.parametrize(("constrained", "site"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("size", [0.05, 1.0])
def test_a_kick_keeps_energy_both_momenta_and_constraints(constrained, site, size):
    rig = molecule({"energy": "40 kJ/mol"}, constrained=constrained, site=site)
    start = rig.thermal()
    assert momenta_of(rig, start) == pytest.approx(0, abs=1e-9)
    rigid = (np.array([0.1, 0, 0.2]) + np.cross([1.0, -2.0, 0.5], start.positions)) * (rig.physics.masses > 0)
    start = start._replace(velocities=start.velocities + rigid)
    kicked = rig.momenta.kick(start, size, rig.random)
    assert np.abs(kicked.velocities - start.velocities).max() > 0.01
    assert rig.energy(kicked) == pytest.approx(40, abs=1e-9)
    assert momenta_of(rig, kicked) == pytest.approx(momenta_of(rig, start), abs=1e-9)
    for a, b in [(0, 1), (2, 3)] * constrained:
        stretching = np.vdot(kicked.positions[a] - kicked.positions[b], kicked.velocities[a] - kicked.velocities[b])
        assert stretching == pytest.approx(0, abs=1e-7)
    assert not kicked.velocities[4:].any()


@pytest.mark.parametrize("platform", ["Reference", "compiled"])
def test_kicks_fill_the_sphere_evenly_in_a_periodic_box(platform):
    """On a sphere in n dimensions, one squared component over the squared radius is Beta(1/2, (n - 1)/2)."""
    rig = Rig(Study.from_file("dimer-low-tis"), platform)
    point, shares = rig.thermal(), []
    kinetic = 0.5 * np.sum(point.velocities**2)
    for _ in range(2000):
        for _ in range(6):
            point = rig.momenta.kick(point, 0.8, rig.random)
        shares.append((point.velocities[0, 0] - point.velocities[1, 0]) ** 2 / (4 * kinetic))
    assert point.velocities.sum(axis=0) == pytest.approx(0, abs=1e-10)
    assert stats.kstest(shares, stats.beta(0.5, 7.5).cdf).pvalue > 1e-3


def test_the_energy_does_not_wander_from_shot_to_shot():
    rig = Rig(Study.from_file("dimer-high-tis"), "compiled")
    point = rig.thermal()
    for _ in range(300):
        (segment,) = rig.segments(Propagate(point, Until(0), 50, 0.5))
        point = rig.momenta.kick(Path.of(segment).snapshot(-1), 0.3, rig.random)
    assert rig.energy(point) == pytest.approx(25, abs=1e-9)


@pytest.mark.parametrize("site", [False, True])
def test_kicks_keep_the_maxwell_distribution(site):
    rig = molecule({}, mm.LangevinMiddleIntegrator(400, 1, 0.001), site=site)
    energies = []
    for _ in range(2000):
        point = rig.momenta.kick(rig.thermal(), 0.6, rig.random)
        energies.append(np.sum(rig.physics.masses * point.velocities**2) / rig.physics.dynamics.kT)
    assert stats.kstest(energies, stats.chi2(12 - 2).cdf).pvalue > 1e-3
    assert stats.kstest(energies, stats.chi2(12).cdf).pvalue < 1e-3


def test_an_external_field_conserves_no_momentum():
    simulation = molecules.mixture(mm.VerletIntegrator(0.001), periodic=False)
    rig = Rig(Study.from_simulation(simulation, dynamics={"energy": "60 kJ/mol"}, **molecules.STATES), "Reference")
    assert np.abs(momenta_of(rig, rig.thermal())).min() > 1e-3
