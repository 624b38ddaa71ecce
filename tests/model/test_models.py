import itertools

import numpy as np
import openmm as mm
import pytest
from expressions import by_openmm
from openmm import app

import openmm_rare
from openmm_rare import InputError
from openmm_rare._systems import units


def dimer_by_formula(positions, side, barrier, width):
    r0, energy, forces = 2 ** (1 / 6), 0.0, np.zeros_like(positions)
    for i, j in itertools.combinations(range(len(positions)), 2):
        vector = positions[j] - positions[i]
        vector -= side * np.rint(vector / side)
        r, slope = np.linalg.norm(vector), 0.0
        if r < r0:
            energy += 4 * (r**-12 - r**-6) + 1
            slope += -48 * r**-13 + 24 * r**-7
        if (i, j) == (0, 1):
            s = (r - r0 - width) / width
            energy += barrier * (1 - s**2) ** 2
            slope += -4 * barrier * s * (1 - s**2) / width
        forces[i] += slope * vector / r
        forces[j] -= slope * vector / r
    return energy, forces


@pytest.mark.parametrize(("particles", "density", "dimensions"), [(25, 0.7, 2), (14, 0.6, 2), (40, 0.6, 3)])
def test_dimer_forces_follow_the_formulas_and_survive_serialization(particles, density, dimensions):
    model = openmm_rare.wca_dimer(particles, density, barrier=6, width=0.25, dimensions=dimensions)
    side = (particles / density) ** (1 / dimensions)
    assert dimer_by_formula(model.positions, side, 6, 0.25)[0] < 0.01
    positions = model.positions.copy()
    positions[:, :dimensions] += np.random.default_rng(1).normal(0, 0.08, (particles, dimensions))
    positions[1] = positions[0] + [1.05 + side, 0, 0]  # inside the repulsion, and in another periodic image
    energy, forces = by_openmm(mm.XmlSerializer.clone(model.system), positions)
    expected_energy, expected_forces = dimer_by_formula(positions, side, 6, 0.25)
    assert energy == pytest.approx(expected_energy, rel=1e-10)
    assert forces == pytest.approx(expected_forces, rel=1e-8, abs=1e-8)


def test_a_typed_potential_follows_its_formula():
    model = openmm_rare.particle_in_potential("x**4 - 2*x^2 + k*y^2; k = half*pi; half = 0.5", [0.5, 2.0])
    energy, forces = by_openmm(model.system, model.positions)
    assert energy == pytest.approx(0.5**4 - 0.5 + 2 * np.pi)
    assert forces[0] == pytest.approx([1.5, -2 * np.pi, 0])


def test_a_model_runs_in_a_plain_script():
    model = openmm_rare.wca_dimer()
    simulation = app.Simulation(
        model.topology, model.system, mm.VerletIntegrator(0.002), mm.Platform.getPlatformByName("CPU")
    )
    simulation.context.setPositions(model.positions)
    simulation.context.setVelocities(np.random.default_rng(0).standard_normal((25, 3)) * [1, 1, 0])
    simulation.step(200)
    moved = simulation.context.getState(positions=True).getPositions(asNumpy=True)._value - model.positions
    assert np.abs(moved[:, :2]).max() > 0.1
    assert not moved[:, 2].any()


def test_models_refuse_what_cannot_work():
    with pytest.raises(InputError, match="box side"):
        openmm_rare.wca_dimer(particles=4)
    with pytest.raises(InputError, match="unknown name 'y'"):
        openmm_rare.particle_in_potential("x*y", [0.0])


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("2 fs", "time", 0.002),
        ("2femtoseconds", "time", 0.002),
        ("5/ps", "rate", 5),
        ("5 ps^-1", "rate", 5),
        ("5 1/ps", "rate", 5),
        ("1 /ns", "rate", 0.001),
        ("300 K", "temperature", 2.49433878),
        ("-2 kcal/mol", "energy", -8.368),
    ],
)
def test_units(text, dimension, expected):
    assert units.quantity(text, dimension, reduced=False) == pytest.approx(expected)


def test_wall_times():
    assert [units.seconds(text) for text in ("90 s", "10 min", "2 hours", "1:30:00")] == [90, 600, 7200, 5400]
    for bad in (10, "soon", "-1 h"):
        with pytest.raises(InputError, match="10 min"):
            units.seconds(bad)
