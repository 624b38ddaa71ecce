"""Umbrella sampling in an OpenMM Context of its own, one chain after another."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import openmm as mm

from openmm_rare._arrays import Array, in_three_dimensions
from openmm_rare._cv.molecules import bonds, lattice_part, molecule_numbers
from openmm_rare._engines.base import Trace
from openmm_rare._engines.openmm.context import POSITIONS, VELOCITIES, Device, get_state, is_blow_up, next_seed, read
from openmm_rare._errors import InputError
from openmm_rare._systems.physics import Physics, periodic_box
from openmm_rare._systems.windows import CENTRE, FLOOR, STIFFNESS, Chains, UmbrellaWindows, draw_window

_PARAMETERS = ("umbrella_centre", "umbrella_stiffness", "umbrella_floor")
_NO_FLOOR = -1e30  # finite in single precision too


class ContextSampler:
    """A `Sampler` that adds the window's bias to a copy of the System, as a force with global parameters."""

    def __init__(self, physics: Physics, device: Device, seed: int) -> None:
        assert physics.coordinate is not None and physics.dynamics.kT is not None
        self._physics, self._device = physics, device
        self._coordinate, self._kT = physics.coordinate, physics.dynamics.kT
        atoms = self._coordinate.atoms
        energy = "0.5*umbrella_stiffness*max(q - umbrella_centre, umbrella_floor)^2"
        force = mm.CustomCompoundBondForce(len(atoms), f"{energy}; {self._coordinate.lepton()}")
        for name in _PARAMETERS:
            force.addGlobalParameter(name, 0.0)
        force.addBond(atoms, [])
        self._system = copy.deepcopy(physics.system)
        self._system.addForce(force)
        self._friction: float | None = None  # of the open Context
        self._random = np.random.default_rng([seed, 1])  # apart from the engine's

    def reset(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 1])
        if not self._device.is_gpu:  # a seed needs a new Context. That is dear on a GPU, whose noise just goes on
            self._friction = None

    def expanded_ensemble(
        self, chains: Chains, umbrella: UmbrellaWindows, hops: int, random: np.random.Generator
    ) -> tuple[Chains, Trace]:
        physics = self._physics
        if self._friction != umbrella.friction:
            dynamics = replace(physics.dynamics, kind="langevin", friction=umbrella.friction, own=None)
            self._integrator = dynamics.integrator(self._system, physics.dimensions, next_seed(self._random))
            self._context = self._device.context(self._system, self._integrator)
            self._friction = umbrella.friction
        after = copy.deepcopy(chains)
        size = (hops, len(chains.windows))
        trace = Trace(np.full(size, np.nan), np.zeros(size, np.int64), np.empty((hops, *chains.positions.shape)))
        try:
            for chain in range(size[1]):
                self._run(after, chain, umbrella, trace, random)
        except mm.OpenMMException as error:
            if not is_blow_up(error):
                raise
        if not np.isfinite(trace.order).all():
            self._friction = None  # NaN may linger in neighbour lists
        elif self._device.is_gpu and (box := periodic_box(physics.system)) is not None:
            self._refuse_wrapping(trace, box)
        return after, trace

    def _refuse_wrapping(self, trace: Trace, box: Array) -> None:
        """Raise InputError if the order parameter changes when molecules are wrapped into the box, as on a GPU."""
        wrapped, box = trace.positions.copy(), box[: self._physics.dimensions, : self._physics.dimensions]
        for atoms in self._molecules:
            centres = wrapped[..., atoms, :].mean(axis=-2, keepdims=True)
            wrapped[..., atoms, :] -= lattice_part(centres - box.diagonal() / 2, box)
        if not np.allclose(self._coordinate.read(wrapped)[0], trace.order, atol=1e-4):
            raise InputError(
                "it depends on a position outside the box, and a GPU pushes on the image inside. Shift the structure "
                "so that the whole way lies between 0 and the box's length, or use a distance.",
                "sampling.order",
            )

    @cached_property
    def _molecules(self) -> list[Array]:
        """The atoms of each molecule that the order parameter depends on."""
        numbers = molecule_numbers(self._physics.atoms, bonds(self._physics.system))
        return [np.flatnonzero(numbers == number) for number in np.unique(numbers[self._coordinate.atoms])]

    def _run(
        self, chains: Chains, chain: int, umbrella: UmbrellaWindows, trace: Trace, random: np.random.Generator
    ) -> None:
        """Run all hops of one chain, and write the results into `chains` and `trace`.

        The integrator's velocities lag half a step, so they hold half a kick of the current window. That is taken out
        before the window changes.
        """
        context, axes, kernel = self._context, slice(self._physics.dimensions), self._coordinate.kernel
        positions = np.array(in_three_dimensions(chains.positions[chain]))
        velocities = np.array(in_three_dimensions(chains.velocities[chain]))
        components = tuple(np.array(kernel.position_inputs).T)
        half_kicks = self._physics.half_kick[components[0], 0]

        def half_kick(window: Array) -> Array:
            pull = self._kT * window[STIFFNESS] * max(order - window[CENTRE], window[FLOOR])
            return -pull * half_kicks * slopes

        context.setPositions(positions)
        order, *slopes = kernel.one(positions, positions)
        index = int(chains.windows[chain])
        for hop, u_window in enumerate(random.random(len(trace.order)).tolist()):
            window = umbrella.windows[index]
            values = (window[CENTRE], self._kT * window[STIFFNESS], max(window[FLOOR], _NO_FLOOR))
            for name, value in zip(_PARAMETERS, values, strict=True):
                context.setParameter(name, value)
            velocities[components] -= half_kick(window)
            context.setVelocities(velocities)
            self._integrator.step(umbrella.steps)
            state = get_state(context, POSITIONS | VELOCITIES)
            read(state, POSITIONS, positions)
            read(state, VELOCITIES, velocities)
            order, *slopes = kernel.one(positions, positions)
            velocities[components] += half_kick(window)
            trace.order[hop, chain], trace.windows[hop, chain] = order, index
            trace.positions[hop, chain] = positions[:, axes]
            index = draw_window(umbrella.windows, order, u_window)
        chains.positions[chain], chains.velocities[chain] = positions[:, axes], velocities[:, axes]
        chains.windows[chain] = index
