"""The reference rate by brute force, from canonical starting points at one temperature."""

import math
from dataclasses import dataclass, field, replace

from openmm_rare._methods.tis.replica import Owner
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.limited import Canonical
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._sampling.flux import Wanderer
from openmm_rare._tags import stored

CYCLE_FRAMES = 4096


@stored("nested.reference_plan")
@dataclass(frozen=True)
class Watch:
    cycles: int  # at which the epoch ends. The first is burn-in
    kT: float


@stored("nested.reference_run")
@dataclass
class Watcher:
    index: int
    cycle: int = 0
    wanderer: Wanderer = field(default_factory=Wanderer)

    def finished(self, plan: Watch) -> bool:
        return self.cycle >= plan.cycles

    def advance(self, problem: Problem, plan: Watch, bench: Bench) -> Routine[None]:
        momenta, stream = bench.kit.momenta.as_kind(Canonical), Stream(problem.seed, Owner.FLUX, self.index)
        momenta.kT = plan.kT
        kit = replace(bench.kit, momenta=momenta)
        while not (self.finished(plan) or bench.pause()):
            place = (Phase.PRODUCTION, self.cycle - 1, self.index) if self.cycle else (Phase.BURN_IN, 0, self.index)
            leg = yield from self.wanderer.leg(problem, bench, stream, place, CYCLE_FRAMES, math.inf, kit=kit)
            for end, path in leg.transitions:
                bench.record("transitions", (*place, 0, end, path.length if path else 0))
            if self.wanderer.frames >= CYCLE_FRAMES:
                self.cycle, self.wanderer.frames = self.cycle + 1, 0
