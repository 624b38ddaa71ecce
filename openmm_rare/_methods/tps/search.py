"""The first transitions: near the user's trajectory, or else by an ascent from the starting structure."""

from dataclasses import dataclass, replace
from typing import Any

from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.levels import MOST_FRUITLESS
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Scout, Survey
from openmm_rare._methods.tps.blind import BlindAscent, BlindPitch
from openmm_rare._methods.tps.seekers import Hunt, Seeker, guide
from openmm_rare._paths.fixed import transition_in
from openmm_rare._paths.path import Path
from openmm_rare._sampling.contract import Assessment, Problem
from openmm_rare._sampling.diagnostics import RUN_LONGER
from openmm_rare._tags import stored

SearchPlan = Survey | Pitch | BlindPitch | Hunt
Searcher = Scout | Climber | Seeker

_PATIENT_ROUNDS = 3  # after which the seekers that have found a path are enough


@stored("tps.search")
@dataclass
class Search:
    ascent: Ascent | BlindAscent
    wanted: int  # transitions

    @classmethod
    def start(cls, problem: Problem, capacity: Capacity, wanted: int) -> tuple["Search", Any, list[Any]]:
        """The search, its first plan and its walkers."""
        search = cls((Ascent if problem.has_order else BlindAscent)(capacity, wanted), wanted)
        if problem.trajectories:
            guides = [guide(frames, problem.physics) for frames in problem.trajectories[:wanted]]
            return search, Hunt(0, guides), [Seeker(index) for index in range(wanted)]
        return search, *search.ascent.first_round(problem)

    def after(self, problem: Problem, plan: SearchPlan, walkers: list[Any]) -> tuple[Any, list[Any]] | list[Path]:
        """The next round, or at last the transitions."""
        if isinstance(plan, Hunt):
            found = [seeker.path for seeker in walkers if seeker.path is not None]
            if len(found) >= len(walkers) / 2 or (found and plan.round >= _PATIENT_ROUNDS):
                return found
            return replace(plan, round=plan.round + 1), walkers
        problem = replace(problem, interfaces=None)
        if isinstance(plan, Survey):
            return self.ascent.after_survey(problem, plan, walkers)
        following = self.ascent.after_pitch(problem, plan, walkers)
        self.ascent.seeds, self.ascent.wanderers = [], []
        if following is not None:
            return following
        # The present paths are the fairer sample. The best ones serve if those are too few.
        for name in ("path", "best"):
            paths = [path for climber in walkers if plan.reach(problem, path := getattr(climber, name)) == float("inf")]
            if len(paths) >= len(walkers) / 10:
                break
        return [piece for path in paths if (piece := transition_in(path, problem.physics.gauge))]

    def assess(self, problem: Problem, plan: SearchPlan) -> Assessment:
        stage, waiting = "looking for a first transition", "No transition has been found yet."
        if isinstance(plan, Hunt) and plan.round > 2:
            warning = (
                f"{waiting} Check that the trajectory passes over the barrier, and that the energy allows its frames."
            )
            return Assessment(stage, {}, [warning], hopeless=plan.round >= MOST_FRUITLESS)
        if isinstance(plan, Pitch) and self.ascent.fruitless > 2:
            warning = f"{waiting} No path gets beyond {plan.height(problem)}. {plan.REMEDY}"
            return Assessment(stage, {}, [warning], hopeless=self.ascent.hopeless)
        return Assessment(stage, {}, [f"{waiting} {RUN_LONGER}"])
