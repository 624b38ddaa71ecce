"""PPTIS: Moroni, Bolhuis and van Erp, J. Chem. Phys. 120, 4055 (2004). It starts from pieces of transitions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from openmm_rare._cv.classifier import REACTANT
from openmm_rare._methods.pptis.estimates import PptisSums, assess_partials
from openmm_rare._methods.pptis.replica import JOINS, PARTIALS, PptisPlan, PptisReplica
from openmm_rare._methods.pptis.spacing import memory_length, spaced_interfaces, state_edges
from openmm_rare._paths.ensembles.pptis import LAMBDA_B, PptisEnsemble
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._paths.flux_md import FluxState
from openmm_rare._paths.path import Path
from openmm_rare._sampling.bootstrap.chains import BootstrapChain
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.contract import MethodResult, Reader
from openmm_rare._sampling.flux import FLUX, FluxTrajectory
from openmm_rare._sampling.interfaces.effort import best_effort, even_effort
from openmm_rare._sampling.interfaces.method import InterfaceMethod, InterfaceState
from openmm_rare._sampling.interfaces.plan import Effort
from openmm_rare._sampling.interfaces.shooting import ShootingMove
from openmm_rare._sampling.interfaces.sums import PhaseSums, TisCounts
from openmm_rare._sampling.papers import TIS_EXTENSIONS_PAPER, move_papers
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import MOVES, Phase, Table
from openmm_rare._sampling.spec import MethodSpec, ReplicaSettings, check_move
from openmm_rare._systems.physics import Physics

_WARM_UP_STEPS = 1024  # in the product


class PptisSettings(ReplicaSettings):
    """The table [sampling.pptis]."""

    move: Literal["shoot", "one-way"] = "shoot"
    exchange: bool = True


def check_pptis(settings: PptisSettings, interfaces: tuple[float, ...] | None, physics: Physics) -> None:
    check_move(settings.move, physics)


@dataclass(frozen=True)
class Pptis(InterfaceMethod[PptisPlan]):
    """PPTIS: k = f_A P_n^+, where the long-distance probability follows from local ones by a recursion."""

    sums_type: ClassVar[type[PhaseSums]] = PptisSums

    settings: PptisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        return {"flux": FLUX, "reverse_flux": FLUX, "moves": MOVES, "partials": PARTIALS, "joins": JOINS}

    @property
    def _bootstrap_problem(self) -> Problem:
        return replace(self.problem, interfaces=None)

    def _shown_interfaces(self, state: InterfaceState) -> list[float]:
        return list(state.plan.shown) if isinstance(state.plan, PptisPlan) else []

    def _first_replicas(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> Round:
        problem, physics = self.problem, self.problem.physics
        transitions = [chain.best for chain in chains if physics.classifier.is_product(chain.best.end)]
        memory = memory_length(transitions)
        low, high = state_edges(transitions)
        interfaces = problem.interfaces or spaced_interfaces(transitions, len(bootstrap.interfaces), memory)
        inner = [level for level in interfaces if level not in (LAMBDA_A, LAMBDA_B)]
        boundaries = {LAMBDA_A: min([low, *inner]), LAMBDA_B: max([high, *inner])}
        ensembles = PptisEnsemble.row(physics.classifier, interfaces, problem.max_frames)
        warm_up = max(64, _WARM_UP_STEPS // physics.dynamics.steps_per_frame)
        replicas = []
        for index in range(replace(bootstrap, interfaces=list(interfaces)).replica_count(problem)):
            whole = transitions[index % len(transitions)]
            arrival = FluxState(Path.at(whole.snapshot(-1), -whole.last[0], REACTANT))
            paths = [ensemble.passage(whole) for ensemble in ensembles]
            reverse_trajectory = FluxTrajectory(arrival, frames=-warm_up)
            replicas.append(
                PptisReplica(index, paths, bootstrap.flux_trajectory_for(index), reverse_trajectory=reverse_trajectory)
            )
        lengths = np.mean([[path.length for path in replica.paths] for replica in replicas], axis=0).tolist()
        plan = PptisPlan(
            phase=Phase.BURN_IN,
            cycles=self._tuning_cycles,
            interfaces=interfaces,
            stop_interfaces=(math.inf,) * len(ensembles),
            kicks=(1.0,) * len(ensembles),
            effort=even_effort(lengths, exchange=False),
            exchange=self.settings.exchange,
            shooting=ShootingMove.named(self.settings.move),
            replicas=len(replicas),
            shown=tuple(boundaries.get(level, level) for level in interfaces),
            memory_length=memory,
        )
        return Round(plan, replicas)

    def _effort(self, plan: PptisPlan, counts: TisCounts) -> Effort:
        return best_effort(counts, self.problem.physics.dynamics.steps_per_frame, exchange=False)

    def _assess_counts(
        self, state: InterfaceState, plan: PptisPlan, sums: PhaseSums, counts: TisCounts, read: Reader | None
    ) -> MethodResult:
        return assess_partials(self.problem, plan, counts, state.bootstrap.flux_bound)


_PAPER = "PPTIS: Moroni, Bolhuis and van Erp, J. Chem. Phys. 120, 4055 (2004)"
PPTIS = MethodSpec(
    Pptis,
    PptisSettings,
    check_pptis,
    papers=lambda own, _: [_PAPER, TIS_EXTENSIONS_PAPER, *move_papers(own.move)],
    needs_detailed_balance=True,
    most_states=2,
)
