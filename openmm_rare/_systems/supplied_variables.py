"""Variables that something else computes: an OpenMM System, or a function of the user's."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import openmm as mm
from openmm import unit

from openmm_rare._arrays import Array
from openmm_rare._cv.measures import Measure
from openmm_rare._errors import InputError, RunError
from openmm_rare._systems.physics import LARGE, periodic_box
from openmm_rare._systems.user_code import described, load_function

Opener = Callable[[mm.System, mm.Integrator], mm.Context]

_raised: dict[str, str] = {}  # in this process, the first exception of each variable since `take_exceptions`


class Energy(Measure):
    """A System's potential energy, from a Context of its own, so that nothing of it can act on the dynamics."""

    def __init__(self, system: mm.System) -> None:
        self._system = system
        self._opener: Opener | None = None
        self._context: mm.Context | None = None

    @classmethod
    def of_force(cls, force: mm.Force, system: mm.System) -> "Energy":
        """Return the energy of one force alone, on the particles and in the box of `system`."""
        alone = mm.System()
        for atom in range(system.getNumParticles()):
            alone.addParticle(system.getParticleMass(atom))
        alone.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
        if force.usesPeriodicBoundaryConditions() and periodic_box(system) is None:
            raise InputError("this force is periodic, and the system is not. Turn that off in the force.")
        alone.addForce(copy.deepcopy(force))
        made = cls(alone)
        try:
            made._open()
        except mm.OpenMMException as error:
            raise InputError(f"OpenMM cannot evaluate this force on the system: {error}") from error
        return made

    def __getstate__(self) -> dict[str, Any]:
        return {"_system": self._system, "_opener": None, "_context": None}

    def of_frame(self, positions: Array) -> float:
        context = self._context or self._open()
        context.setPositions(positions)
        try:
            return context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
        except mm.OpenMMException:
            self._context = None
            return np.nan

    def _open(self) -> mm.Context:
        """Open the Context, on the CPU unless an opener is set.

        On a GPU a force sees wrapped molecules, which changes one that is not periodic.
        """
        integrator = mm.VerletIntegrator(0.001)
        if self._opener is not None:
            self._context = self._opener(self._system, integrator)
        elif self._system.getNumParticles() < LARGE:
            self._context = mm.Context(self._system, integrator, mm.Platform.getPlatformByName("Reference"))
        else:
            self._context = mm.Context(self._system, integrator, mm.Platform.getPlatformByName("CPU"), {"Threads": "1"})
        return self._context


class PotentialEnergy(Energy):
    """The potential energy of the system that is run, which may use the platform that runs it."""

    def use(self, opener: Opener) -> None:
        """Open the Context with `opener` from now on."""
        self._opener, self._context = opener, None


class UserFunction(Measure):
    """A user's function of the positions and the box. One in a file is loaded by every process for itself."""

    def __init__(self, name: str, source: Callable[..., Any] | tuple[Path, str], box: Array | None) -> None:
        self._name, self._source, self._box = name, source, box
        self._function: Callable[..., Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def strictly(self, positions: Array) -> float:
        """Evaluate the function, and let its exceptions through, where `of_frame` would return NaN."""
        if self._function is None:
            self._function = self._source if callable(self._source) else load_function(*self._source)
        value = self._function(positions.copy(), None if self._box is None else self._box.copy())
        return float(np.asarray(value, dtype=float).item())

    def of_frame(self, positions: Array) -> float:
        try:
            return self.strictly(positions)
        except InputError:
            raise
        except Exception as error:  # the trial is rejected and counted, as for any value that is not finite
            _raised.setdefault(self._name, f"The variable {self._name} raised {described(error)}.")
            return np.nan


def take_exceptions() -> dict[str, str]:
    """Return and forget a sentence for each of the user's variables that has raised an exception in this process."""
    return {name: _raised.pop(name) for name in list(_raised)}


@contextmanager
def exceptions_shown() -> Iterator[None]:
    """Add what the user's variables raise in this block to a RunError that ends it, since that may be its cause."""
    take_exceptions()
    try:
        yield
    except RunError as error:
        if raised := take_exceptions():
            raise RunError(" ".join([str(error), *raised.values()])) from error
        raise
