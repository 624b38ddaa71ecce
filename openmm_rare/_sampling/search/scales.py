"""Plain dynamics in the reactant, which sets the width of the cells and the length of the segments."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.cells import Axis, Correction
from openmm_rare._frames.filed import in_chunks
from openmm_rare._frames.layout import phase_space
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Plan, WorkUnit
from openmm_rare._sampling.flux import FluxTrajectory
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey
from openmm_rare._sampling.search.chains import STREAM
from openmm_rare._sampling.search.variables import Candidate
from openmm_rare._sampling.task import TaskContext
from openmm_rare._tags import stored

_WIDTH = 0.9  # of a cell, in standard deviations of its variable. Then no slope of a smooth barrier is too steep
_WIDEST_ANGLE = 0.3  # radians. A torsion's spread tells little, since it often takes in several wells
_STRIDE = 0.7  # cells, that a variable typically moves in a segment
_STIFF = 0.5  # radians, that a torsion which only vibrates typically moves in any time
_LEAST_GAIN = 0.1  # of the variance of a dihedral's steps, that a correction must remove
_NORMAL = 1.4826  # the standard deviation of a normal variable, over the median of its size


@stored("search.plain_round")
@dataclass(frozen=True)
class PlainRound(Plan):
    """A round of plain dynamics. Round 0 only warms up."""

    round: int
    frames: int


@stored("search.plain_run")
@dataclass
class PlainRun(WorkUnit[PlainRound]):
    """One trajectory, and the candidates' values in its frames."""

    index: int
    flux_trajectory: FluxTrajectory = field(default_factory=FluxTrajectory)
    values: list[Array] = field(default_factory=list)

    def finished(self, plan: PlainRound) -> bool:
        return self.flux_trajectory.frames >= plan.frames

    def advance(self, problem: Problem, plan: PlainRound, task: TaskContext) -> Routine[None]:
        assert problem.variables is not None
        stream, key = Stream(problem.seed, STREAM, 0, self.index), RecordKey(Phase.PREPARATION, plan.round, self.index)
        while not (self.finished(plan) or task.pause()):
            chunk = yield from self.flux_trajectory.chunk(
                problem, task, stream, key, plan.frames, np.inf, table="search_md"
            )
            if plan.round == 0:
                continue
            for flux_segment in chunk.segments:
                for frames in in_chunks(flux_segment.segment.frames):
                    positions = phase_space(frames, flux_segment.segment.dimensions)[:, 0]
                    self.values.append(problem.variables.read(positions))


@stored("search.scales")
@dataclass(frozen=True)
class Scales:
    """How far each candidate typically moves in a given time."""

    lags: Array  # in frames, rising
    displacements: Array  # with the axes (lag, candidate)
    centres: Array
    step_products: Array  # the mean product of two candidates' steps from one frame to the next

    @classmethod
    def of(cls, runs: Sequence[PlainRun], candidates: Sequence[Candidate]) -> "Scales":
        """Measure the scales in plain runs. It takes medians, which a rare change of wells does not inflate."""
        series = [np.concatenate(run.values) for run in runs if run.values]
        periodic = np.array([one.periodic for one in candidates])
        lags = np.unique(np.rint(np.geomspace(1, max(1, max(map(len, series)) // 2), 48)).astype(np.int64))

        def steps(lag: int) -> Array:
            raw = np.concatenate([values[lag:] - values[:-lag] for values in series])
            return raw - periodic * 2 * np.pi * np.rint(raw / (2 * np.pi))

        medians = [np.nan_to_num(np.median(np.abs(steps(lag)), axis=0)) for lag in lags.tolist()]
        values, first = np.concatenate(series), np.nan_to_num(steps(1))
        centres = np.where(periodic, np.angle(np.exp(1j * values).sum(axis=0)), np.median(values, axis=0))
        return cls(lags, _NORMAL * np.maximum.accumulate(medians), centres, first.T @ first / max(len(first), 1))

    @property
    def levelled(self) -> Array:
        """Whether each candidate has stopped spreading, so that its standard deviation is known."""
        return self.displacements[-1] <= 1.25 * self.displacements[np.searchsorted(self.lags, self.lags[-1] / 4)]

    def corrections(self, candidates: Sequence[Candidate], column: int, axes: Sequence[int]) -> tuple[Correction, ...]:
        """Return the terms that take the vibrations of stiff torsions, other than the `axes`, out of a dihedral.

        When a peptide's nitrogen wags, phi and omega change in opposite ways, and the molecule is no nearer to the
        product. So the dihedral's steps are regressed on those of the stiff torsions, chosen one by one.
        """
        torsions = [n for n, one in enumerate(candidates) if one.periodic and ";" not in one.name]
        stiff = [n for n in torsions if n not in axes and 0 < self.displacements[-1, n] < _STIFF]
        products, chosen = self.step_products, list[int]()

        def factors(some: list[int]) -> Array:
            return -np.linalg.lstsq(products[np.ix_(some, some)], products[some, column])[0] if some else np.zeros(0)

        def residual(some: list[int]) -> float:
            return float(products[column, column] + factors(some) @ products[some, column])

        while column in torsions and (others := [n for n in stiff if n not in chosen]):
            best = min(others, key=lambda n: residual([*chosen, n]))
            if residual([*chosen, best]) >= (1 - _LEAST_GAIN) * residual(chosen):
                break
            chosen.append(best)
        return tuple(
            Correction(candidates[n].name, round(factor, 2), round(float(self.centres[n]), 2))
            for n, factor in zip(chosen, factors(chosen).tolist(), strict=True)
        )

    def axes(self, candidates: Sequence[Candidate], columns: Sequence[int], zoom: float) -> tuple[list[Axis], int]:
        """Return an axis for each of the columns, and the lag. `zoom` multiplies the usual widths.

        The variable that crosses its cell soonest sets the lag. The others get cells as much narrower as they are
        slower, so that a chain forgets its place within a cell equally fast in all directions.
        """
        moved = self.displacements[:, columns]
        widths = _WIDTH * moved[-1] / np.sqrt(2)
        widths = zoom * np.where([candidates[n].periodic for n in columns], np.minimum(widths, _WIDEST_ANGLE), widths)
        crossed = (moved >= np.minimum(_STRIDE * widths, 0.8 * moved[-1])).any(axis=1)
        row = int(crossed.argmax())
        widths = np.clip(moved[row] / _STRIDE * max(1.0, zoom / 1.8), widths / 8, widths)
        axes = [
            Axis.around_circle(one.name, width) if one.periodic else Axis(one.name, centre, width)
            for column, width in zip(columns, widths.tolist(), strict=True)
            for one, centre in [(candidates[column], float(self.centres[column]))]
        ]
        return axes, int(self.lags[row])
