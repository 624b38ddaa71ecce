"""Transition interface sampling: van Erp, Moroni and Bolhuis, J. Chem. Phys. 118, 7762 (2003)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmm_rare._analysis.errors import Factor, as_entry
from openmm_rare._methods.tis.ascent import Ascent
from openmm_rare._methods.tis.climbers import Climber, Pitch, Scout, Survey
from openmm_rare._methods.tis.course import InterfaceMethod
from openmm_rare._methods.tis.curves import Sample, add_curves
from openmm_rare._methods.tis.energies import add_energies
from openmm_rare._methods.tis.estimates import assess_counts, counted_flux
from openmm_rare._methods.tis.observations import ENERGIES, frames_table
from openmm_rare._methods.tis.records import MOVES, UNIT, Counts, PhaseSums, is_shot
from openmm_rare._methods.tis.replica import TRANSFER_TRIES, Effort, Replica, Schedule, ceilings
from openmm_rare._methods.tis.settings import TisSettings, surface_objection
from openmm_rare._methods.tis.shooting import Shooting
from openmm_rare._methods.tis.surface import SURFACE
from openmm_rare._methods.tis.tuning import MEAN_SHOTS, even_effort, with_transfers
from openmm_rare._paths.ensemble import EDGE
from openmm_rare._sampling.contract import Assessment, Phase, Reader, Table
from openmm_rare._sampling.flux import FLUX
from openmm_rare._tags import stored

_WEAK = 0.01  # collisions of a particle in a step. The corrected flux is above the sampled one by 0.3 times that
_GAP = 0.1  # between the order parameter inside and outside the boundary, in strides. A larger one is a jump


@stored("tis.state")
@dataclass
class TisState:
    plan: Survey | Pitch | Schedule
    walkers: list[Scout | Climber | Replica]
    ascent: Ascent


@dataclass(frozen=True)
class Tis(InterfaceMethod):
    state_type: ClassVar[type] = TisState

    settings: TisSettings

    @property
    def tables(self) -> Mapping[str, Table]:
        noted = {"surface": SURFACE, "energies": ENERGIES, "frames": frames_table(self.problem.physics)}
        return {"flux": FLUX, "moves": MOVES} | noted

    def _first_replicas(self, ascent: Ascent, climbers: list[Climber]) -> tuple[Schedule, list[Replica]]:
        problem, settings, interfaces = self.problem, self.settings, tuple(ascent.interfaces)
        improved, colliding = settings.flux == "improved", problem.physics.dynamics.kind == "andersen"
        effort = even_effort(lengths := ascent.mean_frames(), settings.exchange)
        if settings.exchange:
            effort = with_transfers(effort, problem, TRANSFER_TRIES / 2, lengths[0], MEAN_SHOTS * sum(lengths))
        plan = Schedule(
            *(
                Phase.BURN_IN,
                self._tuning_cycles,
                interfaces,
                ceilings(interfaces, settings.path_end, settings.exchange),
            ),
            *(tuple(ascent.kicks), effort, settings.exchange),
            shooting=Shooting.suited(settings.move, settings, ascent.seeds),
            replicas=ascent.replica_count(problem),
            surface=(improved or colliding) and not surface_objection(problem.physics),
            boundary=ascent.edge if improved else None,
        )
        replicas = []
        for index in range(plan.replicas):
            pairs = zip(plan.ensembles(problem), ascent.paths_for(index), strict=True)
            paths = [path.cut(0, (ensemble.first_end(path) or path.length) + 1) for ensemble, path in pairs]
            replicas.append(Replica(index, paths, ascent.wanderer_for(index), [0] * len(paths)))
        return plan, replicas

    def _effort(self, plan: Schedule, counts: Counts) -> Effort:
        effort = super()._effort(plan, counts)
        if not plan.exchange:
            return effort
        costs = counts.steps.sum(axis=(0, 1)) / counts.shots.sum(axis=(0, 1))
        frames = float(costs @ effort.shots) / self.problem.physics.dynamics.steps_per_frame + effort.flux_frames
        stay = counts.flux_frames.sum() / max(counts.crossings.sum(), 1) if plan.interfaces[0] == EDGE else 1.0
        return with_transfers(effort, self.problem, TRANSFER_TRIES / 2, stay, frames)

    def _assess_counts(self, state: TisState, sums: PhaseSums, counts: Counts, read: Reader | None) -> Assessment:
        problem, shown, fluxes = self.problem, self._shown(state), self._fluxes(sums, counts)
        kind = next(name for name in (self._wanted_flux, "counted") if name in fluxes or name == "counted")
        found, rate = assess_counts(problem, counts, shown, fluxes.get(kind))
        if len(fluxes) > 1:
            found.entries |= {
                f"{name}_flux": as_entry(flux.estimate(problem.rate_unit)) for name, flux in fluxes.items()
            }
        found.entries["flux_kind"] = kind
        if fluxes and self.settings.flux == "improved" != kind:
            found.warnings.append(
                f"The flux is counted and not improved, because the boundary of {problem.physics.gauge.states[0]} is "
                "not the first interface, or not one value of a smooth order parameter. The rate is right as it is."
            )
        if read is not None:
            blocks = sums.sums.blocks

            def samples() -> Iterator[Sample]:
                for moves in read("moves"):
                    shots = moves[(moves["phase"] == Phase.PRODUCTION) & (moves["cycle"] >= blocks.first_kept_cycle)]
                    shots = shots[is_shot(shots)]
                    yield Sample(shots, np.ones(len(shots), dtype=np.int64))

            add_curves(found, problem, samples, shown, len(state.walkers), wham=self.settings.path_end == "state")
            add_energies(found, problem, read, blocks, shown, rate)
        return found

    @property
    def _wanted_flux(self) -> str:
        dynamics = self.problem.physics.dynamics
        weak = dynamics.kind == "andersen" and dynamics.collision_chance <= _WEAK
        return "improved" if self.settings.flux == "improved" else "corrected" if weak else "counted"

    def _fluxes(self, sums: PhaseSums, counts: Counts) -> dict[str, Factor]:
        """Those that are valid. The other two need every exit from the reactant to cross the first interface."""
        if (counted := counted_flux(self.problem, counts)) is None:
            return {}
        fluxes, others, scale = {"counted": counted}, counts.others, 1 / self.problem.physics.dynamics.frame_time
        if others["exits"].sum() == counts.crossings.sum():
            if self.problem.physics.dynamics.kind == "andersen" and others["corrected"].any():
                fluxes["corrected"] = Factor.ratio(others["corrected"], counts.flux_frames, scale)
            level = 0 <= sums.lowest_outside - sums.highest_inside <= _GAP * sums.longest_stride
            if others["improved"].any() and level and self.problem.smooth_order:
                # A step moves at the mean of two velocities, before and after the thermostat, which is a little slower.
                slowed = math.sqrt(1 - self.problem.physics.dynamics.collision_chance / 2)
                fluxes["improved"] = Factor.ratio(others["improved"], counts.flux_frames, slowed * scale / UNIT)
        return fluxes
