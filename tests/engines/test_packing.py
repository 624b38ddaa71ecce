"""Molecules on a grid, against the single copy."""

from importlib.resources import files

import formats
import numpy as np
import openmm as mm
import pytest
from support import Rig, positions_of

from openmm_rare import Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._engines.openmm.layouts import find_layout
from openmm_rare._paths.path import Path

PDB, AMBER = {"structure": f"{formats.ALANINE}.pdb"}, {"structure": f"{formats.ALANINE}.crd"}
SYSTEMS = {
    "vacuum": AMBER | {"amber": f"{formats.ALANINE}.prmtop", "constraints": "HBonds"},
    "obc": AMBER | {"amber": f"{formats.ALANINE}.prmtop", "implicitSolvent": "OBC2"},
    "gbn2": PDB | {"forcefield": ["amber14/protein.ff14SB.xml", "implicit/gbn2.xml"], "constraints": "HBonds"},
    "cmap": PDB | {"forcefield": ["amber19/protein.ff19SB.xml"]},
    "cutoff": PDB | {"forcefield": "amber99sb.xml", "nonbondedMethod": "CutoffNonPeriodic", "nonbondedCutoff": "6 Å"},
}


def study(name, **changes):
    if name == "cmap" and not files("openmm.app").joinpath("data/amber19").is_dir():
        pytest.skip("this OpenMM has no amber19")
    return Study.from_settings(
        system=SYSTEMS[name],
        dynamics={"kind": "nve", "timestep": "1 fs", "temperature": "600 K", "constraint_tolerance": 1e-9} | changes,
        states={"A": "distance(1, 18) < 2", "B": "distance(1, 18) > 3"},
        sampling={"order": "distance(1, 18)"},
    )


def forces(system, positions):
    context = mm.Context(system, mm.VerletIntegrator(1), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions.reshape(-1, 3))
    return context.getState(forces=True).getForces(asNumpy=True)._value


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_copy_feels_the_forces_of_a_single_one(name):
    job, random = study(name)._job, np.random.default_rng(1)
    layout, system = find_layout(job.physics, "CPU"), job.physics.system
    copies = 1.1 * job.start.positions + 0.01 * random.standard_normal((9, 22, 3)) + random.normal(0, 50, (9, 1, 3))
    expected = np.concatenate([forces(system, one) for one in copies])
    assert forces(layout.pack(system, 9), copies + layout.shifts(copies)) == pytest.approx(expected, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize("platform", ["Reference", "CPU", "OpenCL", "CUDA", "HIP"])
@pytest.mark.parametrize("name", ["vacuum", "gbn2"])
def test_packed_trajectories_are_those_of_a_single_copy(name, platform):
    single, packed = Rig(study(name), "Reference", 1), Rig(study(name), platform, 4)
    requests = [Propagate(single.thermal(), Until(0), length, 0.5) for length in (30, 9, 41, 20, 25)]
    for ours, alone in zip(packed.segments(*requests), single.segments(*requests), strict=True):
        tolerance = 1e-7 if platform == "Reference" else 1e-4
        assert positions_of(Path.of(ours)) == pytest.approx(positions_of(Path.of(alone)), abs=tolerance)


def test_copies_that_fly_at_each_other_never_meet():
    """Within one block of frames they would cross the whole gap."""
    single, packed = (Rig(study("vacuum", steps_per_frame=2), "Reference", copies) for copies in (1, 2))
    packed.engine._typical_frames = 1e6
    starts = [single.thermal() for _ in range(2)]
    for start, speed in zip(starts, (25, -25), strict=True):
        start.velocities[:, 2] += speed
    requests = [Propagate(start, Until(0), 90, 0.5) for start in starts]
    for ours, alone in zip(packed.segments(*requests), single.segments(*requests), strict=True):
        assert positions_of(Path.of(ours)) == pytest.approx(positions_of(Path.of(alone)), abs=1e-6)
