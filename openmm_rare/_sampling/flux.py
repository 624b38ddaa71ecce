"""A trajectory of plain dynamics in the overall state A, and its records."""

from dataclasses import dataclass

from openmm_rare._errors import RunError
from openmm_rare._paths.context import MoveContext
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.flux_md import FluxChunk, FluxOptions, FluxState, chunk_frames, run_flux_md, settle
from openmm_rare._paths.moves.transfer import transfer_frame
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.evidence import record_transfer
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import INSIDE, Phase, RecordKey, Table
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

# A row for each chunk. `frames` were spent in the overall state A.
FLUX = Table([("frames", "i4"), ("crossings", "i4"), ("not_finite", "i1")])

_MOST_FAILURES = 20
_WARMING_CHUNK = 128  # frames between fresh velocities, before production


@stored("flux.trajectory")
@dataclass
class FluxTrajectory:
    """A trajectory that advances a chunk at a time, and counts its crossings of one interface."""

    flux_state: FluxState | None = None
    frames: int = 0  # done in the present cycle
    chunks: int = 0  # done in all
    failures: int = 0  # chunks in a row that ended in NaN

    def chunk(
        self,
        problem: Problem,
        task: TaskContext,
        stream: Stream,
        key: RecordKey,
        frames: int,
        interface: float,
        *,
        patience: int | None = None,
        context: MoveContext | None = None,
        table: str = "flux",
        lean: bool = False,
        transfers: float = 0.0,
        warm: bool = False,
    ) -> Routine[FluxChunk]:
        """Run and record the next chunk of a cycle of `frames`. `patience` and `lean` are those of `FluxOptions`.

        If the reactant has sub-basins, `transfers` is the cost of moving between them, over that of the dynamics.
        A `warm` trajectory follows the true dynamics even before production.
        """
        physics, random, context = problem.physics, stream.at(self.chunks), context or task.context
        flux_state, settling = self.flux_state, 0
        if flux_state is None:
            flux_state, settling = yield from settle(problem.start(random), context, random)
        # A thermostat needs no help, except to forget the starting structure when the friction is weak.
        warm = warm or key.phase is Phase.PRODUCTION
        warming = not warm and physics.dynamics.kind in ("langevin", "andersen")
        length = min(frames - self.frames, _WARMING_CHUNK if warming else chunk_frames(physics))
        moved = None
        if transfers and (bias := problem.sub_basin_bias) is not None:
            spacing = bias.spacing(transfers)
            length = min(length, spacing)
            if flux_state.since_reactant.length == 1 and random.random() < length / spacing:
                moved = yield from transfer_frame(flux_state.since_reactant.snapshot(0), bias, context, random)
                flux_state = flux_state if moved.path is None else FluxState(moved.path)
        options = FluxOptions(
            interface=interface,
            keep=max(problem.max_frames, (patience or 0) + 1),
            redraw_velocities=warming or physics.dynamics.kind == "nve",
            restart_positions=problem.positions if physics.dynamics.drift else None,
            patience=patience,
            lean=lean and not problem.small,
        )
        chunk = yield from run_flux_md(flux_state, length, options, context, random)
        if moved is not None:
            record_transfer(moved, INSIDE, task, key)
        steps = (chunk.integrated + settling) * task.steps_per_frame
        task.record(table, key, steps, frames=chunk.frames, crossings=chunk.crossings, not_finite=chunk.broken)

        self.flux_state, self.frames, self.chunks = chunk.flux_state, self.frames + length, self.chunks + 1
        self.failures = self.failures + 1 if chunk.broken else 0
        if self.failures >= _MOST_FAILURES:
            raise RunError(
                f"plain dynamics in state {context.classifier.states[0]} ended in NaN {_MOST_FAILURES} times in a row. "
                "Lower dynamics.timestep, minimize the structure, and check that the variables are defined everywhere."
            )
        return chunk
