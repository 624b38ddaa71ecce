"""Transition interface sampling: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmm_rare._methods.tis.replica import TisReplica, stop_interfaces
from openmm_rare._methods.tis.settings import TisSettings, check_tis, surface_objection
from openmm_rare._methods.tis.surface import SURFACE, SurfaceSums
from openmm_rare._paths.ensembles.tis import LAMBDA_A
from openmm_rare._sampling.bootstrap.chains import BootstrapChain
from openmm_rare._sampling.bootstrap.method import Bootstrap, subpaths_for
from openmm_rare._sampling.contract import MethodResult, Reader
from openmm_rare._sampling.flux import FLUX
from openmm_rare._sampling.interfaces.curves import Sample, add_curves
from openmm_rare._sampling.interfaces.effort import MEAN_SHOTS, even_effort, with_transfers
from openmm_rare._sampling.interfaces.energies import add_energies
from openmm_rare._sampling.interfaces.estimates import assess_counts, counted_flux
from openmm_rare._sampling.interfaces.fencing import describe_fencing, place_caps
from openmm_rare._sampling.interfaces.method import InterfaceMethod, InterfaceState
from openmm_rare._sampling.interfaces.neighbour_cycle import TRANSFER_TRIES
from openmm_rare._sampling.interfaces.plan import Effort, TisPlan
from openmm_rare._sampling.interfaces.shooting import ShootingMove
from openmm_rare._sampling.interfaces.sums import UNIT, PhaseSums, TisCounts
from openmm_rare._sampling.observations import ENERGIES, frames_table
from openmm_rare._sampling.papers import TIS_EXTENSIONS_PAPER, TIS_PAPER, fencing_papers, move_papers
from openmm_rare._sampling.phases import Round
from openmm_rare._sampling.records import MOVES, Phase, Table, in_production, is_shot
from openmm_rare._sampling.spec import MethodSpec
from openmm_rare._statistics.errors import Factor, as_entry

_WEAK_COLLISION_CHANCE = 0.01  # in a step. The corrected flux is above the sampled one by 0.3 times that
_GAP = 0.1  # between the order parameter inside and outside the boundary, in strides. A larger one is a jump


@dataclass(frozen=True)
class Tis(InterfaceMethod[TisPlan]):
    """TIS: k = f_A times the product over i of P_A(lambda_i+1 | lambda_i), with the flux f_A from plain dynamics."""

    sums_type: ClassVar[type[PhaseSums]] = SurfaceSums

    settings: TisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        observed = {"surface": SURFACE, "energies": ENERGIES, "frames": frames_table(self.problem.physics)}
        return {"flux": FLUX, "moves": MOVES} | observed

    def _first_replicas(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> Round:
        problem, settings, interfaces = self.problem, self.settings, tuple(bootstrap.interfaces)
        improved, colliding = settings.flux == "improved", problem.physics.dynamics.kind == "andersen"
        lengths = bootstrap.mean_frames()
        effort = even_effort(lengths, settings.exchange)
        if settings.exchange:
            effort = with_transfers(effort, problem, TRANSFER_TRIES / 2, lengths[0], MEAN_SHOTS * sum(lengths))
        plan = TisPlan(
            phase=Phase.BURN_IN,
            cycles=self._tuning_cycles,
            interfaces=interfaces,
            stop_interfaces=stop_interfaces(interfaces, settings.path_end, settings.exchange),
            kicks=tuple(bootstrap.kicks),
            effort=effort,
            exchange=settings.exchange,
            shooting=self._shooting(bootstrap, chains),
            replicas=bootstrap.replica_count(problem),
            wham=settings.move == "auto" and settings.path_end == "state",
            surface=(improved or colliding) and not surface_objection(problem.physics),
            boundary=bootstrap.edge if improved else None,
        )
        replicas = []
        for index in range(plan.replicas):
            pairs = zip(plan.ensembles(problem), bootstrap.paths_for(index), strict=True)
            paths = [path.cut(0, (ensemble.first_end(path) or path.length) + 1) for ensemble, path in pairs]
            replicas.append(TisReplica(index, paths, bootstrap.flux_trajectory_for(index)))
        return Round(plan, replicas)

    def _shooting(self, bootstrap: Bootstrap, chains: list[BootstrapChain]) -> ShootingMove:
        """Return the move. "auto" is wire fencing in the ensembles that it suits, and two-way shooting in the rest."""
        problem, settings = self.problem, self.settings
        if settings.move != "auto":
            return ShootingMove.named(settings.move).with_biases(settings, bootstrap.first_paths)
        if settings.path_end != "state":
            return ShootingMove()
        caps = place_caps(problem.physics.classifier, bootstrap, [chain.path for chain in chains])
        return ShootingMove(caps=caps, subpaths=subpaths_for(problem))

    def _effort(self, plan: TisPlan, counts: TisCounts) -> Effort:
        effort = super()._effort(plan, counts)
        if not plan.exchange:
            return effort
        costs = counts.steps.sum(axis=(0, 1)) / counts.shots.sum(axis=(0, 1))
        frames = float(costs @ effort.shots) / self.problem.physics.dynamics.steps_per_frame + effort.flux_frames
        minus_frames = (
            counts.flux_frames.sum() / max(counts.crossings.sum(), 1) if plan.interfaces[0] == LAMBDA_A else 1.0
        )
        return with_transfers(effort, self.problem, TRANSFER_TRIES / 2, minus_frames, frames)

    def _assess_counts(
        self, state: InterfaceState, plan: TisPlan, sums: PhaseSums, counts: TisCounts, read: Reader | None
    ) -> MethodResult:
        assert isinstance(sums, SurfaceSums)
        problem, shown, fluxes = self.problem, self._shown_interfaces(state), self._fluxes(sums, counts)
        kind = self._wanted_flux if self._wanted_flux in fluxes else "counted"
        found, rate = assess_counts(problem, counts, shown, fluxes.get(kind))
        if len(fluxes) > 1:
            found.entries |= {
                f"{name}_flux": as_entry(flux.estimate(problem.rate_unit)) for name, flux in fluxes.items()
            }
        found.entries["flux_kind"] = kind
        if plan.shooting.caps:
            describe_fencing(found, plan.shooting.caps, sums, counts, plan.exchange)
        if fluxes and self.settings.flux == "improved" and kind != "improved":
            found.warnings.append(
                "The flux is counted and not improved, because the boundary of "
                f"{problem.physics.classifier.states[0]} is not the first interface, or not one value of a smooth "
                "order parameter. The rate is right as it is."
            )
        if read is not None:
            blocks = sums.sums.blocks

            def samples() -> Iterator[Sample]:
                for moves in read("moves"):
                    shots = in_production(moves, blocks.first_kept_cycle)
                    shots = shots[is_shot(shots)]
                    yield Sample(shots, np.ones(len(shots), dtype=np.int64))

            replicas, whole = len(state.work_units), self.settings.path_end == "state"
            add_curves(found, problem, samples, shown, replicas, wham=whole, only_wham=plan.wham)
            add_energies(found, problem, read, blocks, shown, rate)
        return found

    @property
    def _wanted_flux(self) -> str:
        """The estimator of the flux that the rate uses, if it turns out to be valid."""
        dynamics = self.problem.physics.dynamics
        weak = dynamics.kind == "andersen" and dynamics.collision_chance <= _WEAK_COLLISION_CHANCE
        if self.settings.flux == "improved":
            return "improved"
        return "corrected" if weak else "counted"

    def _fluxes(self, sums: SurfaceSums, counts: TisCounts) -> dict[str, Factor]:
        """Return the valid estimates of the flux, by name.

        The corrected and the improved flux need every exit from the reactant to cross the first interface.
        """
        if (counted := counted_flux(self.problem, counts)) is None:
            return {}
        fluxes, others, scale = {"counted": counted}, counts.others, 1 / self.problem.physics.dynamics.frame_time
        if others["exits"].sum() == counts.crossings.sum():
            if self.problem.physics.dynamics.kind == "andersen" and others["corrected"].any():
                fluxes["corrected"] = Factor.ratio(others["corrected"], counts.flux_frames, scale)
            one_value = 0 <= sums.lowest_outside - sums.highest_inside <= _GAP * sums.longest_stride
            if others["improved"].any() and one_value and self.problem.smooth_order:
                # A step moves at the mean of two velocities, before and after the thermostat, which is a little slower.
                slowed = math.sqrt(1 - self.problem.physics.dynamics.collision_chance / 2)
                fluxes["improved"] = Factor.ratio(others["improved"], counts.flux_frames, slowed * scale / UNIT)
        return fluxes


TIS = MethodSpec(
    Tis,
    TisSettings,
    check_tis,
    papers=lambda own, entries: [TIS_PAPER, TIS_EXTENSIONS_PAPER, *move_papers(own.move), *fencing_papers(entries)],
    builds_order=True,
    has_transfers=lambda own: own.exchange,
    needs_detailed_balance=True,
    takes_user_move=True,
    keys_in_order_units=("cbmc_bias",),
)
