"""A forward flux method from the starting structure to the rate: the pilot, and then tree after tree."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from openmm_rare._analysis.efficiency import Forecast, Scheme
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.ffs.estimates import assess_counts, measured_terrain
from openmm_rare._methods.ffs.grower import PATHS_OF_A_TREE, Grower, Growth
from openmm_rare._methods.ffs.pilot import Pilot, Pioneer, Scout, Sortie, Survey
from openmm_rare._methods.ffs.records import ARRIVALS, STAGES, FfsTally
from openmm_rare._methods.ffs.rosenbluth import Chain
from openmm_rare._methods.ffs.settings import FfsSettings
from openmm_rare._methods.ffs.trials import TRIALS
from openmm_rare._methods.ffs.tuning import Terrain, best_trials
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.tree import Tree
from openmm_rare._sampling.contract import Assessment, Goal, Problem, Reader, Table
from openmm_rare._sampling.diagnostics import RUN_LONGER, capped_warnings, not_finite_warnings, waiting_to_leave
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_TUNED_CYCLES = 8  # after these the trials stay as they are
_CYCLES_IN_A_RUN = 10  # trees grow with the run, so that a cycle is about this part of it
_LARGEST_TREE = 2**17  # trials, unless the user asks for more
_LARGEST_BRANCH = 2**24  # trials from one point at the first interface
_COMPILED_WORK = 200_000  # steps times atoms^2 in a tree, which hides the cost of its bookkeeping
_CROWDED = 8  # times its planned size, a stage of branched growth stops branching
_KEPT_TREES, _KEPT_BYTES = 16, 2**30


@stored("ffs.state")
@dataclass
class FfsState:
    plan: Survey | Sortie | Growth
    walkers: list[Scout | Pioneer | Grower]
    pilot: Pilot

    def trees(self) -> list[Tree]:
        """Those that are still growing."""
        trees = (walker.tree for walker in self.walkers if isinstance(walker, Grower))
        return [tree for tree in trees if tree is not None and tree.levels]


@dataclass(frozen=True)
class Ffs:
    tables: ClassVar[Mapping[str, Table]] = {"flux": FLUX, "trials": TRIALS, "stages": STAGES, "arrivals": ARRIVALS}
    state_type: ClassVar[type] = FfsState

    scheme: Scheme
    problem: Problem
    settings: FfsSettings

    def begin(self, capacity: Capacity) -> FfsState:
        # Each replica has one trajectory for the flux, and these have to fill the lanes.
        wanted = max(self.problem.fewest_replicas, capacity.lanes // (2 if capacity.compiled else 1))
        pilot = Pilot(capacity, self.settings.replicas or capacity.spread * math.ceil(wanted / capacity.spread))
        survey, scouts = pilot.first_round(self.problem)
        return FfsState(survey, list(scouts), pilot)

    def tally(self) -> FfsTally:
        return FfsTally(len(self.problem.products))

    def next_epoch(self, state: FfsState, tally: FfsTally, goal: Goal) -> FfsState:
        plan, pilot = state.plan, state.pilot
        walkers: list[Any] = state.walkers
        if isinstance(plan, Survey):
            plan, walkers = pilot.after_survey(self.problem, plan, walkers)
        elif isinstance(plan, Growth):
            plan = self._growth(pilot, plan, tally, goal, self.assess(state, tally).error)
        elif following := pilot.after_sortie(self.problem, plan, walkers):
            plan, walkers = following
        else:
            plan = self._growth(pilot, None, tally, goal, None)
            chains = len(plan.interfaces) if self.scheme == "rosenbluth" else 0
            walkers = [
                Grower(n, wanderer, [Chain() for _ in range(chains)]) for n, wanderer in enumerate(pilot.wanderers)
            ]
            pilot.wanderers = []
        return FfsState(plan, walkers, pilot)

    def _terrain(self, pilot: Pilot, tally: FfsTally) -> Terrain:
        steps = self.problem.physics.dynamics.steps_per_frame
        if (counts := tally.kept()) and (measured := measured_terrain(counts, steps)):
            return measured
        return Terrain(
            pilot.crossing_frames * steps,
            pilot.bunching,
            tuple(frames * steps / trials for frames, trials in zip(pilot.frames, pilot.trials, strict=True)),
            tuple(won / trials for won, trials in zip(pilot.successes, pilot.trials, strict=True)),
            (0.0,) * len(pilot.trials),
        )

    def _growth(self, pilot: Pilot, last: Growth | None, tally: FfsTally, goal: Goal, error: float | None) -> Growth:
        problem, settings, terrain = self.problem, self.settings, self._terrain(pilot, tally)
        done, given = last.cycles if last else 0, settings.given_trials(len(pilot.interfaces))
        if last and done > _TUNED_CYCLES:
            trials, store_every = last.trials, last.store_every
        else:
            store_every = 0 if settings.store_every == "auto" else settings.store_every
            trials, store_every = best_trials(self.scheme, terrain, given, store_every or None)
        expected = terrain.forecast(self.scheme, trials, store_every)
        if self.scheme == "branched-growth" and sum(expected.fired) > _LARGEST_BRANCH:
            raise InputError(
                f"one point at the first interface would branch into {sum(expected.fired):.2g} trials. Give about "
                f'{[max(1, round(1 / p)) for p in terrain.probabilities]}, or "auto", and start a new run.',
                "sampling.branched-growth.trials",
            )

        states = [fired * p for fired, p in zip(expected.fired, terrain.probabilities, strict=True)]
        fewest = (16 if problem.small else 8) / min(1.0, *states)  # points, for a tree to seldom die out
        points = self._points(pilot, tally, expected, fewest) if settings.points == "auto" else settings.points
        cycle_steps = points * expected.cost * pilot.replicas
        cycles = goal.cycles(round(tally.steps / cycle_steps), error, cycle_steps, shortest=1)
        tree_bytes = points * (1 + sum(states)) * problem.physics.frame_bytes
        kept_trees = max(1, min(_KEPT_TREES, int(_KEPT_BYTES / tree_bytes)))
        return Growth(
            *(self.scheme, done + cycles, pilot.replicas, tuple(pilot.interfaces), trials, points, store_every),
            math.ceil(points * store_every * terrain.crossing_steps / problem.physics.dynamics.steps_per_frame),
            _CROWDED * points * max(expected.fired) if self.scheme == "branched-growth" and not given else math.inf,
            math.ceil(problem.kept_paths / PATHS_OF_A_TREE),
            min(1.0, 4 * fewest / points),
            kept_trees if problem.kept_trees is None else problem.kept_trees,
        )

    def _points(self, pilot: Pilot, tally: FfsTally, expected: Forecast, fewest: float) -> int:
        steps = tally.steps / (_CYCLES_IN_A_RUN * pilot.replicas)
        if pilot.capacity.compiled:
            steps = max(steps, _COMPILED_WORK / self.problem.physics.atoms**2)
        return math.ceil(min(max(fewest, steps / expected.cost), _LARGEST_TREE / max(1.0, sum(expected.fired))))

    def assess(self, state: FfsState, tally: FfsTally, read: Reader | None = None) -> Assessment:
        plan, pilot = state.plan, state.pilot
        shown = [min([pilot.edge, *pilot.interfaces[1:2]]) if level == EDGE else level for level in pilot.interfaces]
        if isinstance(plan, Survey):
            scouts = [walker for walker in state.walkers if isinstance(walker, Scout)]
            seen, frames = sum(scout.crossings for scout in scouts), sum(scout.frames for scout in scouts)
            found = waiting_to_leave(self.problem, seen, frames, plan.interface)
        elif isinstance(plan, Sortie):
            found = self._assess_pilot(pilot, shown[-1])
        elif counts := tally.kept():
            found = assess_counts(self.problem, plan, counts, shown, (tally.reactant_edge, tally.product_edge))
            found.entries["first_kept_cycle"] = tally.first_kept_cycle
        else:
            found = Assessment(
                "growing the first trees", {}, [f"No rate yet: the first trees are growing. {RUN_LONGER}"]
            )
        found.entries = dict.fromkeys(("rate", "flux", "crossing_probability")) | found.entries
        found.entries |= {"interfaces": shown, "replicas": pilot.replicas}
        found.entries |= {"capped_trials": tally.capped, "not_finite_trials": tally.not_finite}
        found.warnings += capped_warnings(tally.capped, self.problem) + not_finite_warnings(tally.not_finite)
        return found

    def _assess_pilot(self, pilot: Pilot, height: float) -> Assessment:
        entries = {"rate_upper_bound": pilot.flux_bound() / self.problem.physics.dynamics.frame_time}
        warning = f"No rate yet, only a rough upper bound: the pilot is at order {height:.6g}. {RUN_LONGER}"
        if pilot.fruitless > 2:
            warning = (
                f"No success beyond order {height:.6g}, so there is only a rough upper bound on the rate. Check that "
                "the order parameter rises all the way to the product in small steps, and that interfaces are close. "
                'With weak friction, use method = "tis".'
            )
        return Assessment(f"pilot: at order {height:.6g}", entries, [warning], hopeless=pilot.hopeless)
