"""Minimizing and equilibrating the starting structure, in time slices."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._cv.molecules import bonds, gathered, molecule_numbers
from openmm_rare._engines.openmm.context import Device, is_blow_up, next_seed
from openmm_rare._engines.openmm.gpus import opencl_is_on_the_host
from openmm_rare._errors import InputError
from openmm_rare._systems.physics import Physics
from openmm_rare._systems.structures import in_nanometres
from openmm_rare._systems.units import BOLTZMANN
from openmm_rare._tags import stored

_CHECK_STEPS = 50  # between checks of the state and the volume
_FRICTION = 5.0  # per ps, at least. Minimizing leaves much heat to put back
_OVERTIME = 1.5  # of the asked time, at most, to wait for a typical volume


@dataclass(frozen=True)
class Recipe:
    """What the run file asks to be done to the starting structure."""

    minimize: bool = False
    equilibrate: float = 0.0  # ps
    pressure: float | None = None  # bar


@stored("preparation")
@dataclass
class Preparation:
    """The progress of preparing a structure. It holds the latest that was in the reactant, if any was."""

    positions: Array
    box: Array | None
    velocities: Array | None = None
    minimized: bool = False
    at_home: bool = False  # whether the structure is in the reactant
    steps: int = 0
    volumes: float = 0.0  # summed over the second half
    looks: int = 0  # the number of terms in `volumes`
    done: bool = False


def prepare(
    physics: Physics,
    recipe: Recipe,
    progress: Preparation,
    device: Device,
    seed: int,
    seconds: float,
    abandon: Callable[[], bool],
) -> Preparation:
    """Minimize, or else go on equilibrating for about `seconds`, and return the new progress."""
    progress, random = replace(progress), np.random.default_rng([seed, progress.steps])
    system, dynamics = copy.deepcopy(physics.system), physics.dynamics
    temperature = (dynamics.kT or 0.0) / BOLTZMANN
    if recipe.pressure is not None:
        barostat = mm.MonteCarloBarostat(recipe.pressure, temperature)
        system.addForce(barostat)
        barostat.setRandomNumberSeed(next_seed(random))
    if dynamics.own:  # its step may be too long for any other
        integrator = dynamics.integrator(system, 3, next_seed(random))
    else:
        friction = max(_FRICTION, dynamics.friction)
        kind = mm.LangevinMiddleIntegrator if dynamics.inertial else mm.BrownianIntegrator
        integrator = kind(temperature, friction, dynamics.timestep)
        integrator.setRandomNumberSeed(next_seed(random))
    minimizing = recipe.minimize and not progress.minimized
    if minimizing and device.platform == "OpenCL" and opencl_is_on_the_host():
        device = Device("CPU", device.threads)  # OpenMM 8.6's minimizer crashes the process on PoCL
    context = device.context(system, integrator)
    try:
        _restore(context, progress, temperature, random)
        if minimizing:
            mm.LocalEnergyMinimizer.minimize(context, reporter=_Interrupter(abandon))
            progress.positions = _read(context, progress)[0]
            progress.minimized = not abandon()
            progress.done = progress.minimized and not recipe.equilibrate
        else:
            _equilibrate(context, physics, recipe, progress, random, _stop_after(seconds, abandon))
    except mm.OpenMMException as error:
        if is_blow_up(error):
            raise _blown_up() from error
        raise InputError(f"OpenMM stopped while preparing the structure: {error}", "system") from error
    return progress


def _equilibrate(
    context: mm.Context,
    physics: Physics,
    recipe: Recipe,
    progress: Preparation,
    random: np.random.Generator,
    stop: Callable[[], bool],
) -> None:
    """Run dynamics until done or told to stop, and update `progress`.

    A trajectory that reaches another state restarts from the saved structure. With a barostat it ends as the volume
    passes its mean.
    """
    dynamics = physics.dynamics
    molecules = molecule_numbers(physics.atoms, bonds(physics.system))
    temperature = (dynamics.kT or 0.0) / BOLTZMANN
    wanted = recipe.equilibrate / dynamics.timestep  # steps
    excess = 0.0  # of the volume over its mean
    first = progress.steps
    while not (progress.done or (progress.steps > first and stop())):
        if dynamics.own and dynamics.kind == "nve":
            context.setVelocitiesToTemperature(temperature, next_seed(random))
        steps = min(_CHECK_STEPS, math.ceil(wanted))
        context.getIntegrator().step(steps)
        progress.steps += steps
        positions, velocities, box = _read(context, progress)
        # Variables know the first box only. With the molecules gathered in the present one, they need no image.
        seen = positions if recipe.pressure is None else gathered(positions, molecules, box)
        state = physics.classifier.read(seen, velocities)[1]
        if progress.steps - steps < wanted / 2 <= progress.steps:
            progress.at_home = False  # what was in the reactant so early is not equilibrated
        if state == REACTANT or (state < REACTANT and not progress.at_home):
            progress.positions, progress.velocities, progress.box = positions, velocities, box
            progress.at_home = state == REACTANT
        elif state > REACTANT:
            _restore(context, replace(progress, velocities=None), temperature, random)
        typical = True
        if recipe.pressure is not None and box is not None and progress.steps >= wanted / 2:
            volume = float(box.diagonal().prod())
            progress.volumes += volume
            progress.looks += 1
            before, excess = excess, volume - progress.volumes / progress.looks
            typical = before * excess < 0 and (state == REACTANT or not progress.at_home)
        progress.done = progress.steps >= wanted * (1 if typical else _OVERTIME)


def _restore(context: mm.Context, progress: Preparation, temperature: float, random: np.random.Generator) -> None:
    if progress.box is not None:
        context.setPeriodicBoxVectors(*progress.box)
    context.setPositions(progress.positions)
    if progress.velocities is None:
        context.setVelocitiesToTemperature(temperature, next_seed(random))
    else:
        context.setVelocities(progress.velocities)


def _read(context: mm.Context, progress: Preparation) -> tuple[Array, Array, Array | None]:
    state = context.getState(positions=True, velocities=True)
    positions = in_nanometres(state.getPositions(asNumpy=True))
    velocities = np.array(state.getVelocities(asNumpy=True).value_in_unit_system(mm.unit.md_unit_system))
    if not np.isfinite(positions).all():
        raise _blown_up()
    return positions, velocities, None if progress.box is None else in_nanometres(state.getPeriodicBoxVectors())


def _blown_up() -> InputError:
    return InputError(
        "preparing the structure ended in NaN. Set minimize = true, or lower dynamics.timestep.", "system"
    )


def _stop_after(seconds: float, abandon: Callable[[], bool]) -> Callable[[], bool]:
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() > deadline or abandon()


class _Interrupter(mm.MinimizationReporter):
    """Stops OpenMM's minimizer once `abandon()` is true."""

    def __init__(self, abandon: Callable[[], bool]) -> None:
        super().__init__()
        self._abandon = abandon

    def report(self, *_: Any) -> bool:
        return self._abandon()
