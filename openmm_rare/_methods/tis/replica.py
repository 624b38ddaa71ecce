"""A replica of TIS: a path in every ensemble [i+], and one trajectory for the flux."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from openmm_rare._methods.tis.surface import measure
from openmm_rare._paths.context import Trial
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.flux_md import FluxChunk
from openmm_rare._paths.moves.swap import swap
from openmm_rare._paths.path import Path
from openmm_rare._sampling.interfaces.neighbour_cycle import FluxReplica, NeighbourCycle
from openmm_rare._sampling.interfaces.plan import TisPlan
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import INSIDE, Phase
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored


@stored("tis.replica")
@dataclass
class TisReplica(FluxReplica[TisPlan]):
    """A path in every ensemble [i+], and one trajectory for the flux."""

    def advance(self, problem: Problem, plan: TisPlan, task: TaskContext) -> Routine[None]:
        return _TisCycle(self, problem, plan, task).run()


class _TisCycle(NeighbourCycle[TisReplica, TisPlan]):
    """Runs the cycles of a `TisReplica`."""

    def fluxes(self) -> list[Routine[None]]:
        return [self.flux()]

    def swap(self, low: int, seeds: Sequence[float]) -> Routine[tuple[Trial, Path]]:
        paths, ensembles = self.replica.paths, self.ensembles
        return swap(paths[low], ensembles[low], paths[low + 1], ensembles[low + 1], seeds)

    def observe_chunk(self, chunk: FluxChunk) -> None:
        if self.plan.surface:
            random = self.flux_stream.at(self.replica.flux_trajectory.chunks, 1)
            columns = measure(
                chunk, self.problem.physics.dynamics.timestep, self.plan.boundary, self.task.context, random
            )
            self.task.record("surface", self.key, **columns)
        if self.observer.takes_energies and not chunk.broken:
            self.observer.energy(self.replica.cycle, INSIDE, chunk.flux_state.since_reactant, chunk.frames)

    def end_cycle(self) -> None:
        if self.plan.phase is Phase.PRODUCTION:
            self._observe_paths()
        super().end_cycle()

    def _observe_paths(self) -> None:
        observer, cycle = self.observer, self.replica.cycle
        paths_are_whole = min(self.plan.stop_interfaces) == math.inf
        for number, path in enumerate(self.replica.paths):
            if observer.takes_energies:
                observer.energy(cycle, number, path, 1.0)
            if paths_are_whole and observer.takes_frames(cycle):
                observer.frames(cycle, number, path, 1.0, interior=False)


def stop_interfaces(interfaces: tuple[float, ...], path_end: str, exchange: bool) -> tuple[float, ...]:
    """Return where each ensemble's paths stop short of a state. Those of the lowest run on if it has to hop."""
    if path_end == "state":
        return (math.inf,) * len(interfaces)
    stops = (*interfaces[1:], math.inf)
    return (math.inf, *stops[1:]) if exchange else stops
