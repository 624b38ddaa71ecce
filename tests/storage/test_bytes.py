"""How much a large system's current paths take in the run directory."""

import numpy as np
import openmm as mm
from openmm import app

from openmm_rare import Study

ATOMS = 1000


def test_retis_stores_a_small_part_of_its_paths(tmp_path):
    system, topology = mm.System(), app.Topology()
    for atom in range(ATOMS):
        system.addParticle(0.0 if atom else 40.0)
        topology.addAtom("AR", app.element.argon, topology.addResidue("AR", topology.addChain()))
    well = mm.CustomExternalForce("8 * ((x / 0.5)^2 - 1)^2 + 50 * (y^2 + z^2)")
    well.addParticle(0)
    system.addForce(well)
    integrator, platform = mm.LangevinMiddleIntegrator(300, 1, 0.04), mm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions([(-0.5, 0, 0), *[(-10, 0, 0)] * (ATOMS - 1)])
    study = Study.from_simulation(
        simulation,
        seed=1,
        variables={"q": "distance(0, 1) - 10"},
        states={"A": "q < -0.35", "B": "q > 0.35"},
        sampling={"method": "retis", "order": "q", "interfaces": [-0.2], "retis": {"replicas": 6, "burn_in": 2}},
        stop={"relative_error": 0.9},
    )
    samples = study.run(tmp_path, platform="Reference", workers=1, copies=1).records("samples")
    last = samples[(samples["phase"] == 2) & (samples["cycle"] == samples["cycle"][samples["phase"] == 2].max())]
    whole = 48 * ATOMS * np.sum(last["frames"])  # in double precision, without the paths of [0-]
    assert sum(file.stat().st_size for file in tmp_path.glob("states/*")) < 0.5 * whole
