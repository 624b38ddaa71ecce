"""The plain-dynamics walker that `direct` and the flux of other methods share, and its records."""

from dataclasses import dataclass

from openmm_rare._errors import RunError
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.moves.transfer import transfer_frame
from openmm_rare._paths.roam import Course, Leg, Roamer, leg_frames, roam, settle
from openmm_rare._paths.streams import Stream
from openmm_rare._paths.toolkit import Toolkit
from openmm_rare._sampling.contract import Bench, Phase, Problem, Table
from openmm_rare._sampling.evidence import IN_REACTANT, record_transfer
from openmm_rare._tags import stored

# A row for each leg. `frames` were spent in the overall state A.
FLUX = Table([("frames", "i4"), ("crossings", "i4"), ("not_finite", "i1")])

_MOST_FAILURES = 20
_STIRRED_LEG = 128  # frames


@stored("flux.trajectory")
@dataclass
class Wanderer:
    roamer: Roamer | None = None
    frames: int = 0  # done in the present cycle
    legs: int = 0  # done in all
    failures: int = 0  # legs in a row that blew up

    def leg(
        self,
        problem: Problem,
        bench: Bench,
        stream: Stream,
        place: tuple[Phase, int, int],
        frames: int,
        interface: float,
        *,
        patience: int | None = None,
        kit: Toolkit | None = None,
        table: str = "flux",
        lean: bool = False,
        transfers: float = 0.0,
    ) -> Routine[Leg]:
        """Run and record the next leg of a cycle of `frames`. `place` is the phase, cycle and replica.

        If the reactant has sub-basins, `transfers` is the cost of moving between them, over that of the dynamics.
        """
        physics, random, kit = problem.physics, stream.at(self.legs), kit or bench.kit
        roamer, settling = self.roamer, 0
        if roamer is None:
            roamer, settling = yield from settle(problem.start(random), kit, random)
        # A thermostat needs no help, except to forget the starting structure when the friction is weak.
        warming = place[0] is not Phase.PRODUCTION and physics.dynamics.kind in ("langevin", "andersen")
        length = min(frames - self.frames, _STIRRED_LEG if warming else leg_frames(physics))
        moved = None
        if transfers and (bias := problem.sub_basin_bias) is not None:
            length = min(length, spacing := bias.spacing(transfers))
            if roamer.trail.length == 1 and random.random() < length / spacing:
                moved = yield from transfer_frame(roamer.trail.snapshot(0), bias, kit, random)
                roamer = roamer if moved.path is None else Roamer(moved.path)
        stir = warming or physics.dynamics.kind == "nve"
        home = problem.positions if physics.dynamics.drift else None
        course = Course(
            interface, max(problem.max_frames, (patience or 0) + 1), stir, home, patience, lean and not problem.small
        )
        leg = yield from roam(roamer, length, course, kit, random)

        if moved is not None:
            record_transfer(moved, IN_REACTANT, problem, bench, place)
        steps = (leg.integrated + settling) * physics.dynamics.steps_per_frame
        bench.record(table, (*place, steps, leg.frames, leg.crossings, leg.broken))
        self.roamer, self.frames, self.legs = leg.roamer, self.frames + length, self.legs + 1
        self.failures = self.failures + 1 if leg.broken else 0
        if self.failures >= _MOST_FAILURES:
            raise RunError(
                f"plain dynamics in state {kit.gauge.states[0]} ended in NaN {_MOST_FAILURES} times in a row. "
                "Lower dynamics.timestep, minimize the structure, and check that the variables are defined everywhere."
            )
        return leg
