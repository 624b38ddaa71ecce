"""Single moves from a script."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import openmm as mm

from openmm_rare._arrays import in_three_dimensions
from openmm_rare._config.first_rules import under_rules_of
from openmm_rare._config.job import Job
from openmm_rare._config.restoring import Restoration
from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.choice import check_options, choose
from openmm_rare._engines.openmm.context import POSITIONS, VELOCITIES, get_state, read
from openmm_rare._engines.openmm.preparation import Preparation
from openmm_rare._engines.openmm.probe import integrator_velocities
from openmm_rare._errors import InputError, RunError
from openmm_rare._paths.context import Move, MoveContext, Trial
from openmm_rare._paths.driver import Routine, drive
from openmm_rare._paths.ensembles.base import PathEnsemble
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.excursions import crossing_excursions
from openmm_rare._paths.flux_md import FluxOptions, chunk_frames, run_flux_md, settle
from openmm_rare._paths.momenta import Momenta
from openmm_rare._paths.moves.user import UserMove
from openmm_rare._paths.path import Path
from openmm_rare._results.run import Run
from openmm_rare._results.state import by_label, read_state
from openmm_rare._runner.stages import after_search
from openmm_rare._runner.study import Study
from openmm_rare._sampling.contract import Replica
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.search.method import SearchState
from openmm_rare._storage.checkpoint import read_checkpoint
from openmm_rare._storage.manifest import Manifest, consistently
from openmm_rare._systems.supplied_variables import exceptions_shown, take_exceptions

_T = TypeVar("_T")
_CHUNK_FRAMES = 256


class MoveRunner:
    """Makes single moves on a study's system, in this process. Nothing is stored.

    With `run`, a run of the same study, it takes over that run's prepared structure, its order parameter if the run
    has built one, and its ensembles. `platform` is as for `Study.run`.

    >>> runner = MoveRunner(study, seed=1)
    >>> ensemble = TisEnsemble(runner.classifier, interface=-0.7)
    >>> trial = runner.play(shoot, runner.first_path(ensemble), ensemble)
    """

    def __init__(
        self, study: Study, run: Run | None = None, *, platform: str = "auto", seed: int | None = None
    ) -> None:
        self.random = np.random.default_rng(seed)
        self.ensembles: dict[int | str, PathEnsemble] = {}  # the run's, under the labels of `Run.current_path`
        job = study._job
        with job.file.errors_located():
            if run is not None:
                job = under_rules_of(job, run.directory)
                self._problem, self.ensembles = consistently(run.directory, partial(_of_run, job, run))
            elif job.source.recipe is None:
                self._problem = job.problem(0)
            else:
                raise InputError("this structure has yet to be prepared. Start a run, and give that too.", "system")
            physics = self._problem.physics
            check_options(platform, 1, None)
            setup = choose(physics, self._problem.positions, platform, 1, None)
        self._engine = setup.engine(physics, int(self.random.integers(2**31)))
        self.context = MoveContext(physics.classifier, Momenta(physics, self._engine))

    @property
    def classifier(self) -> FrameClassifier:
        """The states and the order parameter, as an ensemble takes them."""
        return self.context.classifier

    @property
    def start(self) -> Snapshot:
        """The starting structure, at rest."""
        return Snapshot(self._problem.positions.copy(), np.zeros_like(self._problem.positions))

    def snapshot_of(self, context: mm.Context) -> Snapshot:
        """Return the state of a Context that has the study's system and kind of integrator, with on-step velocities."""
        physics = self._problem.physics
        self._check_size(context)
        state, phase = get_state(context, POSITIONS | VELOCITIES), np.empty((2, physics.atoms, 3))
        read(state, POSITIONS, phase[0])
        read(state, VELOCITIES, phase[1])
        positions, velocities = np.ascontiguousarray(phase[..., : physics.dimensions])
        if not physics.dynamics.inertial:
            return Snapshot(positions, np.zeros_like(positions))
        return self.context.on_step(Snapshot(positions, velocities, lead=0 if physics.dynamics.own else -1))

    def load(self, snapshot: Snapshot, context: mm.Context) -> None:
        """Set the positions and velocities of such a Context, so that its next step goes on from the snapshot."""
        self._check_size(context)
        velocities = integrator_velocities(self._problem.physics, self._engine.probe, snapshot._replace(forces=None))
        context.setPositions(in_three_dimensions(snapshot.positions))
        context.setVelocities(in_three_dimensions(velocities))

    def _check_size(self, context: mm.Context) -> None:
        if not isinstance(context, mm.Context):
            raise InputError(f"give an openmm.Context, such as simulation.context, and not a {type(context).__name__}.")
        if (count := context.getSystem().getNumParticles()) != (atoms := self._problem.physics.atoms):
            raise InputError(f"the Context has {count} particles, and the study has {atoms}.")

    def kick(self, snapshot: Snapshot, size: float = 1.0) -> Snapshot | None:
        """Make one change of momenta. See `MoveContext.kick`."""
        return self.context.kick(snapshot, self.random, size)

    def play(self, move: Move, path: Path, ensemble: PathEnsemble, *, kick_size: float = 1.0) -> Trial:
        """Make one move on a path of the ensemble, with the checks that a run makes of a user's move."""
        if not ensemble.holds(path):
            raise InputError("the path is not in the ensemble.")
        if any(np.isnan(positions).any() for positions in path.stretches()):
            raise InputError("the path lacks frames. Take it from a run with sampling.retis.whole_paths = true.")
        context = replace(self.context, kick_size=kick_size)
        return self._run_all([UserMove(move)(path, ensemble, context, self.random)])[0]

    def first_path(self, ensemble: TisEnsemble, max_frames: int = 1_000_000) -> Path:
        """Return the first path of a TIS ensemble that turns up in plain dynamics from the starting structure.

        For an interface that plain dynamics does not reach within `max_frames`, use `Run.current_path`.
        """
        if not isinstance(ensemble, TisEnsemble):
            raise InputError("plain dynamics gives paths of a TisEnsemble only. Use Run.current_path for others.")
        (found,) = self._run_all([self._excursions(ensemble, 1, max_frames, self.random)])
        if not found:
            raise RunError(f"plain dynamics did not reach the interface in {max_frames} frames. Use Run.current_path.")
        return found[0]

    def _excursions(
        self, ensemble: TisEnsemble, count: float, frames: int, random: np.random.Generator, warm_up: int = 0
    ) -> Routine[list[Path]]:
        """Run plain dynamics until it has made `count` paths of the ensemble, or `frames` after the `warm_up`."""
        physics = self._problem.physics
        found: list[Path] = []
        size = min(_CHUNK_FRAMES, chunk_frames(physics))
        options = FluxOptions(ensemble.interface, ensemble.max_frames, redraw_velocities=physics.dynamics.kind == "nve")
        state, _ = yield from settle(self._problem.positions, self.context, random)
        for done in range(-warm_up, frames, size):
            chunk = yield from run_flux_md(state, size, options, self.context, random)
            state = chunk.flux_state
            for stretch in chunk.stretches if done >= 0 else ():
                for first, last in crossing_excursions(stretch, self.classifier, ensemble.interface).tolist():
                    path = stretch.cut(first, last + 1)
                    found.append(path.cut(0, (ensemble.first_end(path) or path.length) + 1).copy())
            if len(found) >= count:
                break
        return found

    def _run_all(self, routines: list[Routine[_T]]) -> list[_T]:
        """Run routines side by side, and return their results."""
        results: dict[int, _T] = {}

        def collect(number: int) -> Routine[None]:
            results[number] = yield from routines[number]

        try:
            with exceptions_shown():
                drive(self._engine, map(collect, range(len(routines))))
        except BaseException:
            self._engine.reset(None)  # so that the next move does not get this one's segments
            raise
        for text in take_exceptions().values():
            warnings.warn(text, RuntimeWarning, stacklevel=3)
        return [results[number] for number in range(len(routines))]


def _of_run(job: Job, run: Run, manifest: Manifest) -> tuple[Problem, dict[int | str, PathEnsemble]]:
    """Return the problem as a run's method sees it, and that method's ensembles."""
    # The moves of the script need not be the run's.
    ours, theirs = (
        {key: value for key, value in one.identity.items() if key.endswith(".move")} for one in (job, manifest)
    )
    identity = {key: value for key, value in manifest.identity.items() if key not in theirs} | ours
    job = Restoration(job, run.directory, manifest.model_copy(update={"identity": identity})).checked_job()
    if job.source.recipe is not None:
        if manifest.start is None:
            raise InputError("this run has not yet prepared its structure.", file=str(run.directory))
        start = read_checkpoint(manifest.start.verified(run.directory), Preparation)
        job = job.prepared(start.positions, start.box)
    problem = job.problem(manifest.seed)
    if manifest.search is not None:
        search = read_checkpoint(manifest.search.verified(run.directory), SearchState)
        problem = problem if search.landscape is None else after_search(job, problem, search)
    state = read_state(run.directory, manifest)
    if state is None or not isinstance(replica := state.work_units[0], Replica):
        return problem, {}
    return problem, by_label(replica.ensembles(problem, state.plan))
