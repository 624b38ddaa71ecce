"""RETIS: van Erp, Phys. Rev. Lett. 98, 268301 (2007), with wire fencing, infinite swapping and WHAM."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._engines.choice import Capacity
from openmm_rare._errors import InputError
from openmm_rare._methods.retis.effort import best_effort, first_effort
from openmm_rare._methods.retis.replica import SAMPLES, RetisPlan, RetisReplica
from openmm_rare._methods.retis.settings import RetisSettings, check_retis
from openmm_rare._methods.retis.sparse_moves import FENCING_DRAWS, SHOOTING_DRAWS
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.moves.wire_fence import Caps, WireFencingWeights
from openmm_rare._sampling.bootstrap.chains import BootstrapChain
from openmm_rare._sampling.bootstrap.method import Bootstrap, subpaths_for
from openmm_rare._sampling.contract import MethodResult, Reader
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.interfaces.curves import Sample, add_curves
from openmm_rare._sampling.interfaces.energies import add_energies
from openmm_rare._sampling.interfaces.estimates import assess_counts, counted_flux
from openmm_rare._sampling.interfaces.fencing import describe_fencing, place_caps
from openmm_rare._sampling.interfaces.method import InterfaceMethod, InterfaceState
from openmm_rare._sampling.interfaces.plan import Effort
from openmm_rare._sampling.interfaces.shooting import ShootingMove
from openmm_rare._sampling.interfaces.sums import UNIT, PhaseSums, TisCounts, is_reactive
from openmm_rare._sampling.observations import ENERGIES, frames_table
from openmm_rare._sampling.papers import TIS_EXTENSIONS_PAPER, TIS_PAPER, fencing_papers, move_papers
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import INSIDE, MOVES, Phase, Table, in_production
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._systems.physics import LARGE

_PATHS_OF_A_MOVE = 2.5  # the frames that a move typically integrates, over those of a path


class RetisSums(PhaseSums):
    """The sums of RETIS: those of TIS, with the moves in [0-] and the weighted samples after the swaps."""

    def _other_widths(self) -> dict[str, int | None]:
        per_ensemble = dict.fromkeys(("samples", "weight", "weighted_frames"), len(self._targets))
        return {"minus_steps": None, "minus_moves": None, "minus_frames": None} | per_ensemble

    def add(self, table: str, records: Array) -> None:
        super().add(table, records)
        if table == "moves":
            minus_moves = records[records["ensemble"] == INSIDE]
            for name, values in (
                ("minus_steps", minus_moves["steps"]),
                ("minus_moves", 1),
                ("minus_frames", minus_moves["frames"]),
            ):
                self.sums.add(minus_moves, name, 0, values)
        elif table == "samples":
            weights, ensembles = _in_units(records["weight"]), records["ensemble"]
            summed = {
                "tried": _in_units(records["tried"]),
                "successes": _in_units(records["passed"]),
                "weight": weights,
            }
            for name, values in (summed | {"samples": 1, "weighted_frames": weights * records["frames"]}).items():
                self.sums.add(records, name, ensembles, values)
            reactive = is_reactive(records, self._products)
            self.sums.add(records[reactive], "arrivals", records["end"][reactive] - REACTANT - 1, weights[reactive])

    def _add_paths(self, shots: Array) -> None:
        """Do nothing: paths count after the swaps, and not after each shot."""


def _fewest_steps_of_a_task(workers: int) -> int:
    """Return how long a move must be to make a task of its own, at a GPU's 4,000 steps a second.

    Each task writes a path and costs the coordinator about 25 ms.
    """
    return max(4000, 75 * workers)


def _in_units(weights: Array) -> Array:
    """Return the weights as whole multiples of 1 / `UNIT`, whose sums do not depend on their order."""
    return np.rint(UNIT * weights.astype(np.float64)).astype(np.int64)


@dataclass(frozen=True)
class Retis(InterfaceMethod[RetisPlan]):
    """RETIS: as TIS, but with the flux f_A = 1 / (mean time of [0-] + mean time of [0+])."""

    sums_type: ClassVar[type[PhaseSums]] = RetisSums

    settings: RetisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        observed = {"energies": ENERGIES, "frames": frames_table(self.problem.physics)}
        return {"flux": FLUX, "moves": MOVES, "samples": SAMPLES} | observed

    @property
    def _bootstrap_problem(self) -> Problem:
        """The problem with lambda_A before any given interfaces, since [0+] holds every path that leaves A."""
        given = self.problem.interfaces
        return replace(self.problem, interfaces=given and (LAMBDA_A, *given))

    def _new_bootstrap(self, capacity: Capacity) -> Bootstrap:
        return Bootstrap(capacity=capacity, replicas=self.settings.replicas, divided=capacity.asynchronous)

    def _shown_interfaces(self, state: InterfaceState) -> list[float]:
        return super()._shown_interfaces(state)[self._hidden_ensembles :]

    @property
    def _hidden_ensembles(self) -> int:
        """1 if [0+] was put before the user's own interfaces, so that the result leaves it out, and else 0."""
        return int(self.problem.interfaces is not None)

    def _first_replicas(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> Round:
        problem, settings, interfaces = self.problem, self.settings, tuple(bootstrap.interfaces)
        caps = self._caps(bootstrap, chains)
        fencing = WireFencingWeights(problem.physics.classifier, interfaces, caps)
        scales = [
            float(np.mean([fencing.weights(path, number + 1)[number] for path in paths]))
            for number, paths in enumerate(bootstrap.first_paths)
        ]
        lengths = bootstrap.mean_frames()
        move = "shoot" if settings.move in ("auto", "wire-fencing") else settings.move  # where there is no fence
        move_steps = _PATHS_OF_A_MOVE * float(np.mean(lengths)) * problem.physics.dynamics.steps_per_frame
        divided = move_steps >= _fewest_steps_of_a_task(bootstrap.capacity.workers)
        bootstrap = replace(bootstrap, divided=bootstrap.divided and divided)
        burn_in = self._burn_in_with(caps, move_steps)
        plan = RetisPlan(
            phase=Phase.BURN_IN,
            cycles=min(burn_in, self._tuning_cycles),
            interfaces=interfaces,
            stop_interfaces=(math.inf,) * len(interfaces),
            kicks=tuple(bootstrap.kicks),
            effort=first_effort(problem, len(interfaces), bootstrap.exit_frames, _PATHS_OF_A_MOVE * sum(lengths)),
            exchange=settings.swapping != "none",
            shooting=ShootingMove.named(move).with_biases(settings, bootstrap.first_paths),
            replicas=bootstrap.replica_count(problem),
            swapping=settings.swapping,
            caps=caps,
            subpaths=settings.subpaths or subpaths_for(problem),
            scales=tuple(scales),
            burn_in=burn_in,
            move_steps=move_steps,
            divided=divided,
            draws=self._draws(move, None not in caps[1:]),
        )
        return Round(plan, [RetisReplica(index, bootstrap.paths_for(index)) for index in range(plan.replicas)])

    def _burn_in(self, plan: RetisPlan) -> int:
        return self._burn_in_with(plan.caps, plan.move_steps)

    def _caps(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> Caps:
        settings, last = self.settings, bootstrap.interfaces[-1]
        if settings.cap is not None and settings.cap <= last:
            message = f"this must lie above the last interface, which is {last:.6g}. Raise it, or leave it out."
            raise InputError(message, "sampling.retis.cap")
        if settings.move not in ("auto", "wire-fencing"):
            return (None,) * len(bootstrap.interfaces)
        classifier, paths = self.problem.physics.classifier, [chain.path for chain in chains]
        return place_caps(classifier, bootstrap, paths, settings.cap, everywhere=settings.move == "wire-fencing")

    def _fitted_replicas(self, state: InterfaceState, plan: RetisPlan) -> InterfaceState:
        divided = plan.move_steps >= _fewest_steps_of_a_task(state.bootstrap.capacity.workers)
        state.bootstrap.divided &= divided
        return super()._fitted_replicas(state, replace(plan, divided=divided))

    def _draws(self, move: object, all_fenced: bool) -> int:
        """Return the draws of a `SparsePath`, or 0 if whole paths are cheap, or if the moves need them."""
        physics = self.problem.physics
        if physics.atoms < LARGE or self.settings.whole_paths or move != "shoot" or not physics.classifier.reversible:
            return 0
        return FENCING_DRAWS if all_fenced else SHOOTING_DRAWS

    def _effort(self, plan: RetisPlan, counts: TisCounts) -> Effort:
        return best_effort(self.problem, plan, counts)

    def _assess_counts(
        self, state: InterfaceState, plan: RetisPlan, sums: PhaseSums, counts: TisCounts, read: Reader | None
    ) -> MethodResult:
        problem, others = self.problem, counts.others
        shown, hidden = self._shown_interfaces(state), self._hidden_ensembles
        found, rate = assess_counts(problem, counts, shown, counted_flux(problem, counts))
        mean_frames = others["weighted_frames"].sum(axis=(0, 1)) / np.maximum(others["weight"].sum(axis=(0, 1)), 1)
        for number, entry in enumerate(found.entries["ensembles"], start=hidden):
            entry["mean_path_frames"] = float(mean_frames[number])
        found.entries["mean_stay_frames"] = float(others["minus_frames"].sum() / others["minus_moves"].sum())
        describe_fencing(found, plan.all_caps, sums, counts, plan.exchange)
        if read is not None:
            blocks = sums.sums.blocks

            def samples() -> Iterator[Sample]:
                for rows in read("samples"):
                    rows = in_production(rows, blocks.first_kept_cycle)
                    rows["ensemble"] -= hidden
                    yield Sample(rows, _in_units(rows["weight"]))

            add_curves(found, problem, samples, shown, len(state.work_units), wham=True, only_wham=True, unit=UNIT)
            add_energies(found, problem, read, blocks, shown, rate)
        return found


def _papers(settings: RetisSettings, entries: Mapping[str, Any]) -> list[str]:
    papers = [TIS_PAPER, "RETIS: van Erp, Phys. Rev. Lett. 98, 268301 (2007)"]
    papers += fencing_papers(entries)
    if settings.swapping == "infinite":
        papers.append("Infinite swapping: Roet, Zhang and van Erp, J. Phys. Chem. A 126, 8878 (2022)")
    papers += move_papers(settings.move)
    return [*papers, TIS_EXTENSIONS_PAPER] if "activation_energy" in entries else papers


RETIS = MethodSpec(
    Retis,
    RetisSettings,
    check_retis,
    papers=_papers,
    builds_order=True,
    has_transfers=lambda own: own.swapping != "none",
    needs_detailed_balance=True,
    takes_user_move=True,
    keys_in_order_units=("cap", "cbmc_bias"),
)
