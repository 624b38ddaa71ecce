"""Times OpenPathSampling's two-way shooting on the problem given as JSON on standard input.

It runs in the peer's own environment, and prints CPU seconds for one MD step.
"""

import json
import sys
import time

import mdtraj
import numpy as np
import openmm as mm
import openpathsampling as ops
from openmm import unit
from openpathsampling.engines import openmm as engines
from openpathsampling.engines.topology import MDTrajTopology

SECONDS = 10.0

problem = json.load(sys.stdin)
system = mm.XmlSerializer.deserialize(problem["system"])
box = np.array([edge.value_in_unit(unit.nanometer) for edge in system.getDefaultPeriodicBoxVectors()])


def order(snapshot: engines.Snapshot) -> float:
    """In plain NumPy, which is the fastest kind of variable that the peer has."""
    bonds = np.diff(snapshot.xyz[problem["atoms"]], axis=0)
    if len(bonds) == 1:
        return float(np.linalg.norm(bonds[0] - box[0, 0] * np.rint(bonds[0] / box[0, 0])))
    near, far = np.cross(bonds[:2], bonds[1:])
    phi = np.arctan2(np.linalg.norm(bonds[1]) * bonds[0] @ far, near @ far)
    return -abs((phi - 1 + np.pi) % (2 * np.pi) - np.pi)


class CountingEngine(engines.Engine):
    frames = 0

    def generate_next_frame(self) -> engines.Snapshot:
        CountingEngine.frames += 1
        return super().generate_next_frame()


engine = CountingEngine(
    MDTrajTopology(mdtraj.load_topology(problem["topology"])),
    system,
    mm.XmlSerializer.deserialize(problem["integrator"]),
    openmm_properties={"Threads": "1"} if problem["platform"] == "CPU" else {},
    options={"n_steps_per_frame": problem["steps_per_frame"], "n_frames_max": 5000},
)
engine.initialize(problem["platform"])

variable = ops.FunctionCV("order", order)
reactant = ops.CVDefinedVolume(variable, -np.inf, problem["low"])
product = ops.CVDefinedVolume(variable, problem["high"], np.inf)
ensemble = ops.TPSNetwork(reactant, product).sampling_ensembles[0]
speed = unit.nanometer / unit.picosecond
snapshots = [
    engines.Snapshot.construct(
        coordinates=frame * unit.nanometer,
        box_vectors=box * unit.nanometer,
        velocities=0 * frame * speed,
        engine=engine,
    )
    for frame in np.array(problem["path"])
]
sample = ops.Sample(replica=0, trajectory=ensemble.split(ops.Trajectory(snapshots))[0], ensemble=ensemble)
beta = 1 / (problem["kelvin"] * unit.kelvin * unit.BOLTZMANN_CONSTANT_kB)
mover = ops.TwoWayShootingMover(ensemble, ops.UniformSelector(), ops.RandomVelocities(beta, engine), engine)

samples = ops.SampleSet([sample])
begun = time.process_time()
while (spent := time.process_time() - begun) < SECONDS:
    samples = samples.apply_samples(mover.move(samples).results)
print(spent / (CountingEngine.frames * problem["steps_per_frame"]))
