"""Running a test system on one device, with the engine that a run would use."""

import os
import pickle
import tempfile
import time

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._doctor.readings import Trial
from openmm_rare._doctor.specimens import Specimen
from openmm_rare._engines.base import Engine, Propagate, Segment, Snapshot, Until
from openmm_rare._engines.choice import COMPILED, Setup, choose
from openmm_rare._engines.openmm.context import Device
from openmm_rare._paths.path import Path

_FRAMES = 2  # of the path that is retraced. Chaos would undo a long one on any platform
_TIMING_SECONDS = 0.5


def try_device(pickled: bytes, platform: str, rank: int | None, threads: int) -> Trial:
    """Measure a platform, or its GPU number `rank`, on a pickled `Specimen`. Raise InputError if it cannot run it."""
    specimen: Specimen = pickle.loads(pickled)
    physics, start = specimen.physics, specimen.start
    assert start.forces is not None and physics.dynamics.kT is not None
    setup = Setup(platform, 1, 1, threads, local_rank=rank)
    if platform == COMPILED:
        with tempfile.TemporaryDirectory(prefix="openmm-rare-") as cache:
            os.environ["OPENMM_RARE_CACHE"] = cache  # so that it does compile, and leaves nothing behind
            setup = choose(physics, start.positions, COMPILED, workers=1, copies=1)
    name = _device_name(setup.device)
    engine = setup.engine(physics, seed=0)
    point, energy = engine.probe.inspect(Snapshot(start.positions, start.velocities))
    assert point.forces is not None
    return Trial(
        device=name,
        atoms=physics.atoms,
        force_error=_worst(point.forces - start.forces, start.forces),
        energy_error=abs(energy - specimen.energy) / (physics.dynamics.kT * physics.atoms),
        reversal_error=_reversal_error(engine, start),
        step_seconds=_frame_seconds(engine, start) / physics.dynamics.steps_per_frame,
    )


def _device_name(device: Device) -> str:
    """Return the model of the selected GPU, which need not be that of the default one, or the number of threads."""
    if not device.is_gpu:
        return f"{device.threads} thread(s)"
    system = mm.System()
    system.addParticle(1.0)
    context = device.context(system, mm.VerletIntegrator(1.0))
    return context.getPlatform().getPropertyValue(context, "DeviceName")


def _worst(errors: Array, values: Array) -> float:
    """Return the longest vector of `errors`, relative to the root mean square length of `values`."""
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.sum(errors**2, axis=1).max() / np.sum(values**2, axis=1).mean()))


def _reversal_error(engine: Engine, start: Snapshot) -> float:
    out = _segment(engine, Propagate(start, Until(), _FRAMES, seed=0.5))
    if out.broken:
        return np.nan
    turn = Path.of(out).snapshot(-1)
    back = _segment(engine, Propagate(turn, Until(), _FRAMES, seed=0.5, backward=True))
    if back.broken:
        return np.nan
    return _worst(Path.of(back).snapshot(-1).positions - start.positions, turn.positions - start.positions)


def _frame_seconds(engine: Engine, start: Snapshot) -> float:
    """Time ever longer segments, until one takes long enough to tell."""
    frames = 1
    while True:
        begun = time.perf_counter()
        segment = _segment(engine, Propagate(start, Until(), frames, seed=0.5))
        if (elapsed := time.perf_counter() - begun) >= _TIMING_SECONDS or segment.broken:
            return elapsed / segment.length
        frames *= 2


def _segment(engine: Engine, request: Propagate) -> Segment:
    engine.submit(request, None)
    while not (ended := engine.advance()):
        pass
    return ended[0][1]
