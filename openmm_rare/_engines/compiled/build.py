"""Generating a system's code, and checking it against OpenMM before it is trusted."""

import numba
import numpy as np
import openmm as mm
from numba.core.errors import NumbaError

from openmm_rare._arrays import Array
from openmm_rare._engines.base import Probe, Snapshot
from openmm_rare._engines.compiled.engine import Code, CompiledProbe
from openmm_rare._engines.compiled.generate import generate
from openmm_rare._engines.compiled.terms import UnsupportedError
from openmm_rare._engines.openmm.context import Device
from openmm_rare._engines.openmm.probe import ContextProbe
from openmm_rare._systems.physics import Physics

_DISPLACEMENTS = (0.0, 0.01, 0.05, 0.2, 1.0)  # a starting structure is often a minimum, where every force vanishes
_TOLERANCE = 1e-7


def build_code(physics: Physics, positions: Array) -> Code:
    """Generate and compile a system's code. Raise UnsupportedError unless its forces and energy match OpenMM's."""
    code = Code(*generate(physics))
    try:
        ours = CompiledProbe(physics, code)
    except NumbaError as error:
        raise UnsupportedError(f"Numba {numba.__version__} could not compile it, which is a bug to report") from error
    theirs = ContextProbe(physics, Device("Reference").context(physics.system, mm.VerletIntegrator(1.0)))
    random = np.random.default_rng(0)
    for size in _DISPLACEMENTS:
        moved = Snapshot(positions + size * random.standard_normal(positions.shape), np.zeros_like(positions))
        found, expected = _forces_and_energy(ours, moved), _forces_and_energy(theirs, moved)
        allowed = _TOLERANCE * (1 + np.abs(expected).max())
        if np.isfinite(allowed) and not np.abs(found - expected).max() <= allowed:
            raise UnsupportedError("the compiled forces or energy differ from OpenMM's, which is a bug to report")
    return code


def _forces_and_energy(probe: Probe, snapshot: Snapshot) -> Array:
    point, energy = probe.inspect(snapshot)
    assert point.forces is not None
    return np.append(point.forces, energy)
