"""Systems with known answers, and shortcuts that many tests share."""

import copy
import functools
import math
import subprocess
import sys

import numpy as np
import openmm as mm
import pytest

from openmm_rare import Study
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.choice import choose
from openmm_rare._paths.driver import drive
from openmm_rare._paths.momenta import Momenta

WELL = {
    "seed": 1,
    "system": {"potential": "x^4 - 2*x^2", "start": [-1.0]},
    "dynamics": {"kind": "brownian", "timestep": 0.005, "temperature": 0.25, "friction": 1, "steps_per_frame": 4},
    "states": {"A": "x < -0.9", "B": "x > 0.9"},
    "sampling": {"order": "x"},
    "stop": {"relative_error": 0.08},
}
LANGEVIN = {"kind": "langevin", "timestep": 0.025, "temperature": 0.2, "friction": 1}


def long(*values):
    """One case of a parametrized test, which runs only with -m long."""
    return pytest.param(*values, marks=pytest.mark.long)


def changed(tables, **changes):
    """A copy with whole tables replaced, or with keys changed where the name is `table__key`."""
    tables = copy.deepcopy(tables)
    for name, value in changes.items():
        *path, key = name.split("__")
        functools.reduce(lambda table, part: table.setdefault(part, {}), path, tables)[key] = value
    return tables


def run(tables, out, platform="compiled", workers=1, **options):
    return Study.from_settings(**tables).run(out, platform=platform, workers=workers, **options)


def positions_of(path):
    return np.concatenate(list(path.stretches()))


def double_well(x):
    return x**4 - 2 * x**2


def brownian_rate(potential, kT, reactant, *gaps):
    """The exact rate through each gap between the reactant and a product, at unit friction and mass.

    `reactant` is an interval, and a gap runs from its edge to the product's. The current through a gap is
    kT / integral of exp(V/kT), and the overall state weighs each point by the chance that it came from the reactant.
    """
    x = np.linspace(*reactant, 20001)
    weight = np.trapezoid(np.exp(-potential(x) / kT), x)
    currents = []
    for gap in gaps:
        x = np.linspace(*gap, 20001)
        step, resistance = abs(x[1] - x[0]), np.cumsum(np.exp(potential(x) / kT))
        weight += np.sum(np.exp(-potential(x) / kT) * (1 - resistance / resistance[-1])) * step
        currents.append(kT / (resistance[-1] * step))
    return np.array(currents) / weight


def frictionless_rate(kT):
    x = np.linspace(-3, 0, 10001)
    return np.sqrt(kT / (2 * np.pi)) / np.trapezoid(np.exp(-double_well(x) / kT), x)


WELL_RATE = brownian_rate(double_well, 0.25, (-3, -0.9), (-0.9, 0.9))[0]


def deviation(estimate, expected, expected_error=0.0):
    """In combined standard errors, on the logarithm."""
    return math.log(estimate.value / expected) / math.hypot(estimate.relative_error, expected_error / expected)


def assert_agrees(estimate, expected, expected_error=0.0):
    assert abs(deviation(estimate, expected, expected_error)) < 3.5, f"{estimate} against {expected:.4g}"


@functools.cache
def _works(platform):
    system = mm.System()
    system.addParticle(1)
    try:
        mm.Context(system, mm.VerletIntegrator(1), mm.Platform.getPlatformByName(platform))
    except mm.OpenMMException:
        return False
    return True


def need(platform):
    if platform != "compiled" and not _works(platform):
        hint = "; Debian's pocl-opencl-icd provides one on the CPU" if platform == "OpenCL" else ""
        pytest.skip(f"OpenMM finds no {platform} device here{hint}")


class Rig:
    """An engine for a study, with the means to run single requests on it."""

    def __init__(self, study, platform, copies=None, seed=1):
        need(platform)
        self.physics, self.positions = study._job.physics, study._job.start.positions
        self.engine = choose(self.physics, self.positions, platform, 1, copies).engine(self.physics, seed)
        self.momenta = Momenta(self.physics, self.engine)
        self.random = np.random.default_rng(seed)

    def thermal(self, positions=None):
        positions = self.positions if positions is None else positions
        return self.momenta.kick(Snapshot(positions, np.zeros_like(positions)), 1.0, self.random)

    def segments(self, *requests):
        found = [None] * len(requests)

        def ask(index):
            found[index] = yield requests[index]

        drive(self.engine, [ask(index) for index in range(len(requests))])
        return found

    def energy(self, snapshot):
        point, potential = self.engine.probe.inspect(snapshot)
        return potential + 0.5 * np.sum(self.physics.masses * point.velocities**2)


def command(*arguments):
    return [sys.executable, "-m", "openmm_rare", *map(str, arguments)]


def cli(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=300, **options)
