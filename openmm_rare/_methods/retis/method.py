"""RETIS: van Erp, Phys. Rev. Lett. 98, 268301 (2007), with wire fencing, infinite swapping and WHAM."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from openmm_rare._analysis.errors import Factor
from openmm_rare._engines.choice import Capacity
from openmm_rare._methods.retis.fencing import place_fence
from openmm_rare._methods.retis.replica import SAMPLES, RetisReplica, RetisSchedule
from openmm_rare._methods.retis.settings import RetisSettings
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.course import InterfaceMethod
from openmm_rare._methods.tis.curves import Sample, add_curves
from openmm_rare._methods.tis.energies import add_energies
from openmm_rare._methods.tis.estimates import assess_counts, counted_flux
from openmm_rare._methods.tis.observations import ENERGIES, frames_table
from openmm_rare._methods.tis.records import INSIDE, MOVES, UNIT, Counts, PhaseSums, is_reactive
from openmm_rare._methods.tis.replica import Effort, Schedule
from openmm_rare._methods.tis.shooting import Shooting
from openmm_rare._methods.tis.tuning import SHOT_STEPS, with_hops, with_transfers
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._paths.moves.wire_fence import Fences
from openmm_rare._paths.toolkit import Outcome
from openmm_rare._sampling.contract import Assessment, Phase, Problem, Reader, Table
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_ZERO_ROUNDS = (2, 40)  # in a cycle, at least and at most
_LONGEST_ZERO_PERIOD = 3
_EXIT_STAGES = 2  # the lowest ones, whose outcome depends mostly on where a path leaves the reactant


@stored("retis.state")
@dataclass
class RetisState:
    plan: Survey | Pitch | RetisSchedule
    walkers: list[Scout | Climber | RetisReplica]
    ascent: Ascent


class RetisSums(PhaseSums):
    def _other_widths(self) -> dict[str, int | None]:
        per_ensemble = dict.fromkeys(("samples", "weight", "weighted_frames"), len(self._targets))
        return {"stay_steps": None, "stays": None, "stay_frames": None} | per_ensemble

    def add(self, table: str, records: Array) -> None:
        super().add(table, records)
        if table == "moves":
            stays = records[records["ensemble"] == INSIDE]
            for name, values in (("stay_steps", stays["steps"]), ("stays", 1), ("stay_frames", stays["frames"])):
                self.sums.add(stays, name, 0, values)
        elif table == "samples":
            weights, ensembles = _whole(records["weight"]), records["ensemble"]
            summed = {"tried": _whole(records["tried"]), "successes": _whole(records["passed"]), "weight": weights}
            for name, values in (summed | {"samples": 1, "weighted_frames": weights * records["frames"]}).items():
                self.sums.add(records, name, ensembles, values)
            reactive = is_reactive(records, self._products)
            self.sums.add(records[reactive], "arrivals", records["end"][reactive] - REACTANT - 1, weights[reactive])

    def _add_paths(self, shots: Array) -> None:
        """Paths count after the swaps, and not after each shot."""


def _whole(weights: Array) -> Array:
    return np.rint(UNIT * weights.astype(np.float64)).astype(np.int64)


def _zero_period(flux: Factor, stages: Array, even_rounds: float) -> int:
    """Return in one of how many cycles [0-] and [0+] should move. With short paths, they can cost more than the rest.

    They alone change where paths leave the reactant, so the lowest stages' variance counts as theirs. `stages` has each
    stage's deviations, and `even_rounds` is the best number of rounds in a cycle if the two variances are equal.
    """
    own = Factor(1.0, flux.deviations + stages[..., :_EXIT_STAGES].sum(axis=2)).scatter.variance
    rest = Factor(1.0, stages[..., _EXIT_STAGES:].sum(axis=2)).scatter.variance
    period = _ZERO_ROUNDS[0] / even_rounds * math.sqrt(rest / own) if own else 1.0
    return int(np.clip(round(period), 1, _LONGEST_ZERO_PERIOD))


@dataclass(frozen=True)
class Retis(InterfaceMethod):
    state_type: ClassVar[type] = RetisState
    sums_type: ClassVar[type[PhaseSums]] = RetisSums

    settings: RetisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        noted = {"energies": ENERGIES, "frames": frames_table(self.problem.physics)}
        return {"flux": FLUX, "moves": MOVES, "samples": SAMPLES} | noted

    @property
    def _climb(self) -> Problem:
        """[0+] holds every path that leaves the reactant, so given interfaces all come after it."""
        given = self.problem.interfaces
        return replace(self.problem, interfaces=given and (EDGE, *given))

    def _ascent(self, capacity: Capacity) -> Ascent:
        return Ascent(capacity, self.settings.replicas, divided=capacity.asynchronous)

    def _shown(self, state: Any) -> list[float]:
        return super()._shown(state)[self._hidden :]

    @property
    def _hidden(self) -> int:
        return int(self.problem.interfaces is not None)

    def _first_replicas(self, ascent: Ascent, climbers: list[Climber]) -> tuple[Schedule, list[RetisReplica]]:
        problem, settings, interfaces = self.problem, self.settings, tuple(ascent.interfaces)
        cap, wired = place_fence(problem, settings, interfaces, [climber.path for climber in climbers])
        fences, lengths = Fences(problem.physics.gauge, interfaces, cap, wired), ascent.mean_frames()
        scales = [np.mean([fences.weights(path, n + 1)[n] for path in seeds]) for n, seeds in enumerate(ascent.seeds)]
        effort = with_hops((_ZERO_ROUNDS[0], *(1,) * len(lengths[1:])), 0, sum(lengths), lengths[0], 0.0, exchange=True)
        effort = with_transfers(effort, problem, _ZERO_ROUNDS[0], lengths[0], sum(lengths))
        plan = RetisSchedule(
            *(Phase.BURN_IN, self._tuning_cycles, interfaces, (math.inf,) * len(interfaces), tuple(ascent.kicks)),
            *(effort, settings.swapping != "none", Shooting.suited(settings.move, settings, ascent.seeds)),
            replicas=ascent.replica_count(problem),
            swapping=settings.swapping,
            cap=cap,
            wired=wired,
            subpaths=settings.subpaths,
            scales=tuple(map(float, scales)),
        )
        return plan, [RetisReplica(n, ascent.paths_for(n), [0] * len(interfaces)) for n in range(plan.replicas)]

    def _effort(self, plan: Any, counts: Counts) -> Effort:
        """The rounds of [0-] and [0+] are to the other moves as the roots of variance over cost are."""
        others, steps = counts.others, counts.steps.sum(axis=(0, 1))
        shots, cycles = counts.shots.sum(axis=(0, 1)), others["samples"][..., 0].sum()
        zero_cost = others["stay_steps"].sum() + steps[0] + SHOT_STEPS * (others["stays"].sum() + shots[0])
        rest_cost = steps[1:].sum() + SHOT_STEPS * (shots[1:].sum() + plan.subpaths * shots[1 : plan.wired + 1].sum())
        rounds, period = _ZERO_ROUNDS[0], 1
        if rest_cost and counts.successes.sum(axis=(0, 1)).all():
            stages = counts.successes / counts.successes.sum(axis=(0, 1)) - counts.tried / counts.tried.sum(axis=(0, 1))
            rest = max(Factor(1.0, stages.sum(axis=2)).scatter.variance, 1 / cycles)
            flux, present = Factor.ratio(counts.crossings, counts.flux_frames), counts.crossings.sum() / cycles
            wanted = present * math.sqrt(flux.scatter.variance / zero_cost / (rest / rest_cost))
            rounds = 2 * round(float(np.clip(wanted, *_ZERO_ROUNDS)) / 2)
            if rounds == _ZERO_ROUNDS[0] and self.problem.physics.gauge.table is not None:
                period = _zero_period(flux, stages, present * math.sqrt(rest_cost / zero_cost))
        frames = (zero_cost + rest_cost) / cycles / self.problem.physics.dynamics.steps_per_frame
        lowest, chance = counts.frames[..., 0].sum() / shots[0], counts.crossings.sum() / counts.flux_frames.sum()
        effort = with_hops((rounds, *plan.effort.shots[1:]), 0, frames, lowest, chance, exchange=True)
        effort = replace(effort, zero_period=period)
        return with_transfers(effort, self.problem, rounds, others["stay_frames"].sum() / others["stays"].sum(), frames)

    def _assess_counts(self, state: Any, sums: PhaseSums, counts: Counts, read: Reader | None) -> Assessment:
        problem, plan, shown, hidden, others = self.problem, state.plan, self._shown(state), self._hidden, counts.others
        found, rate = assess_counts(problem, counts, shown, counted_flux(problem, counts))
        mean_frames = others["weighted_frames"].sum(axis=(0, 1)) / np.maximum(others["weight"].sum(axis=(0, 1)), 1)
        for number, entry in enumerate(found.entries["ensembles"], start=hidden):
            entry |= {"mean_path_frames": float(mean_frames[number]), "wire_fencing": 0 < number <= plan.wired}
            entry |= {"kick": None} if entry["wire_fencing"] else {}
        found.entries["cap"] = plan.cap if plan.wired else None
        found.entries["mean_stay_frames"] = float(others["stay_frames"].sum() / others["stays"].sum())
        if jumped := int(sums.outcomes[Outcome.JUMPED]):
            found.warnings.append(
                f"{jumped} move(s) met a path that jumps from below its interface to beyond the cap. Wire fencing does "
                'not sample such paths well, so the rate may be low. Start a new run with move = "shoot".'
            )
        if read is not None:
            blocks = sums.sums.blocks

            def samples() -> Iterator[Sample]:
                for rows in read("samples"):
                    rows = rows[(rows["phase"] == Phase.PRODUCTION) & (rows["cycle"] >= blocks.first_kept_cycle)]
                    rows["ensemble"] -= hidden
                    yield Sample(rows, _whole(rows["weight"]))

            add_curves(found, problem, samples, shown, len(state.walkers), wham=True, unit=UNIT)
            found.entries["wham_crossing_probability"] = found.entries["crossing_probability"]
            add_energies(found, problem, read, blocks, shown, rate)
        return found
