"""Placing umbrella windows, one after another from the reactant, so that each overlaps with the last."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._arrays import Array
from openmm_rare._cv.classifier import REACTANT
from openmm_rare._errors import RunError
from openmm_rare._methods.reactive_flux.expanded_ensemble import UmbrellaSample, expanded_ensemble
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.flux_md import settle
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Plan, WorkUnit
from openmm_rare._sampling.problem import Problem
from openmm_rare._sampling.records import Phase, RecordKey
from openmm_rare._sampling.task import TaskContext
from openmm_rare._systems.windows import CENTRE, FLOOR, STIFFNESS, Chains, UmbrellaWindows
from openmm_rare._tags import stored

_MOST_WINDOWS = 300
_MOST_PHASE = 0.25  # radians of a window's own vibration in a time step, which bounds its stiffness
_STRIDE, _LONGEST_STRIDE = 1.5, 2.5  # from one window's mean to the next, in standard deviations
_WIDEST = 1.5  # a window's samples over its own width. More means a barrier that nearly splits them in two
_MOST_DAMPING = 0.004  # friction times time step in a large system: 2/ps at 2 fs. More would slow its solvent
_ARRIVED = 0.5  # the share of the last window that is in the product


@stored("reactive_flux.window")
@dataclass(frozen=True, eq=False)
class SampledWindow:
    """A window, with a small sample from it."""

    window: Array
    order: Array
    states: Array
    chains: Chains  # as they ended
    steepness: float | None = None  # the order parameter's root mean square gradient, weighted by the masses

    @property
    def mean(self) -> float:
        return float(self.order.mean())

    @property
    def spread(self) -> float:
        return float(self.order.std())


@stored("reactive_flux.window_placement")
@dataclass
class WindowPlacement(WorkUnit[Plan]):
    """The work unit that adds umbrella windows until the last lies mostly in the product."""

    count: int  # of chains
    sampled_windows: list[SampledWindow] = field(default_factory=list)
    speed: float = 0.0  # of the order parameter, thermal
    tries: int = 0

    def finished(self, plan: Plan) -> bool:
        return len(self.sampled_windows) > 2 and bool(np.mean(self.sampled_windows[-1].states > REACTANT) >= _ARRIVED)

    def advance(self, problem: Problem, plan: Plan, task: TaskContext) -> Routine[None]:
        stream = Stream(problem.seed, 0, 0)
        while not (self.finished(plan) or task.pause()):
            if len(self.sampled_windows) >= _MOST_WINDOWS:
                reactant, product = problem.physics.classifier.states
                first, last = self.sampled_windows[0], self.sampled_windows[-1]
                raise RunError(
                    f"{_MOST_WINDOWS} umbrella windows pushed the order parameter from {first.mean:.4g} to "
                    f"{last.mean:.4g} without reaching {product}. It must rise from {reactant} to {product}, "
                    "and be enough to tell them apart. Negate it or choose another, or use retis."
                )
            random = stream.at(self.tries)
            steps = yield from (self._next if self.sampled_windows else self._first)(problem, task, random)
            key, window = RecordKey(Phase.PREPARATION, self.tries, 0), self.sampled_windows[-1].window
            task.record("windows", key, steps, centre=window[CENTRE], stiffness=window[STIFFNESS])
            self.tries += 1

    def umbrella(self, problem: Problem, windows: Array, near: Sequence[SampledWindow | None]) -> UmbrellaWindows:
        """Return the windows with a friction and a number of steps between hops that suit them.

        A hop is about a radian of a typical window's vibration, and the friction a tenth of its frequency. In a large
        system the solvent damps that vibration, so the friction is weak. A hop there copies as much off the device as
        a frame does, so it lasts about as long.
        """
        dynamics = problem.physics.dynamics
        frequency = float(np.median([self._speed(sampled) for sampled in near] * np.sqrt(windows[:, STIFFNESS])))
        friction, steps = 0.1 * frequency, round(1 / (frequency * dynamics.timestep))
        if not problem.small:
            friction = min(friction, _MOST_DAMPING / dynamics.timestep)
            steps = max(steps, min(dynamics.steps_per_frame, 50))
        return UmbrellaWindows(windows, friction, min(max(steps, 10), 1000))

    def _speed(self, sampled: SampledWindow | None) -> float:
        """Return the order parameter's thermal speed in a window.

        A switching function moves far faster on the barrier than in the reactant.
        """
        if sampled is None or not (sampled.steepness and self.sampled_windows[0].steepness):
            return self.speed
        return self.speed * sampled.steepness / self.sampled_windows[0].steepness

    def _first(self, problem: Problem, task: TaskContext, random: np.random.Generator) -> Routine[int]:
        """Place the first window, and return the MD steps spent.

        It is a wall at the median of the reactant, so it holds all that lies below. A chain that loses touch with the
        reactant starts again, since it may have gone over a low barrier into an intermediate.
        """
        physics, context = problem.physics, task.context
        flux_state, frames = yield from settle(problem.positions, context, random)
        positions = np.repeat(flux_state.since_reactant.snapshot(0).positions[None], self.count, axis=0)
        chains = Chains(positions, context.momenta.maxwell(positions, random), np.zeros(self.count, dtype=np.int64))
        free = UmbrellaWindows(np.zeros((1, 4)), 0.02 / physics.dynamics.timestep, 25)
        steps, seen, near, speeds = frames * physics.dynamics.steps_per_frame, [], [], []
        for _ in range(24):
            sample = yield from expanded_ensemble(chains, free, 8, context, random)
            steps += sample.steps
            unreacted = sample.states.max(axis=0) <= REACTANT
            stayed = unreacted & (sample.states == REACTANT).any(axis=0)
            kept = np.where(stayed[:, None, None], sample.chains.positions, positions)
            chains = replace(sample.chains, positions=kept, velocities=context.momenta.maxwell(kept, random))
            seen.append(sample.trace.order[:, unreacted].ravel())
            near.append(sample.trace.order[:, stayed].ravel())
            assert physics.coordinate is not None
            speeds.append((physics.coordinate.read(kept)[1] * chains.velocities).sum(axis=(1, 2)))
        if len(order := np.concatenate(near[8:])) < 16:  # a very narrow reactant is seldom seen
            order = np.concatenate(seen[8:])
        if len(order) < 16 or not (spread := float(order.std())) > 0:
            raise RunError(
                "plain dynamics either leaves for the product at once or does not move the order parameter. "
                'Use method = "direct" in the first case, and another order parameter in the second.'
            )
        self.speed = math.sqrt(np.mean(np.square(speeds)))
        window = np.array([np.median(order), min(2 / spread**2, self._stiffest(problem, None)), 0.0, 0.0])
        sampled, sample = yield from self._sample(problem, task, window, chains, random)
        self.sampled_windows.append(sampled)
        return steps + sample.steps

    def _next(self, problem: Problem, task: TaskContext, random: np.random.Generator) -> Routine[int]:
        """Place the next window, and return the MD steps spent.

        A window is stiffened until it overlaps with the last. Where the free energy allows, they soften again.
        """
        first, last, steps = self.sampled_windows[0], self.sampled_windows[-1], 0
        stiffest = self._stiffest(problem, last)
        centre, before = last.window[CENTRE], last.window[STIFFNESS]
        slope = -before * float(np.maximum(last.order - centre, last.window[FLOOR]).mean())  # of the free energy
        # In a solvent, a narrow contact can open on to a wide, flat region, which stiff windows are slow to cross.
        softest = first.window[STIFFNESS] / (2 if problem.small else 16) * min(1.0, self.speed / self._speed(last)) ** 2
        easing = 1.5 * max(1.0, self._speed(last) / self._speed(self.sampled_windows[-2:][0])) ** 2
        stiffness, spread = min(max(0.6 / last.spread**2, before / easing, softest), stiffest), last.spread
        while True:
            target = last.mean + _STRIDE * min(spread, 1.2 / math.sqrt(stiffness))
            window = np.array([target + slope / stiffness, stiffness, -math.inf, 0.0])
            sampled, sample = yield from self._sample(problem, task, window, last.chains, random)
            steps += sample.steps
            near = sampled.mean - last.mean <= _LONGEST_STRIDE * (sampled.spread + last.spread) / 2
            if (near and sampled.spread * math.sqrt(stiffness) <= _WIDEST) or stiffness >= stiffest:
                self.sampled_windows.append(sampled)
                return steps
            stiffness = min(2 * stiffness, stiffest)

    def _stiffest(self, problem: Problem, near: SampledWindow | None) -> float:
        """Return the largest stiffness that the time step allows near a window."""
        return (_MOST_PHASE / (self._speed(near) * problem.physics.dynamics.timestep)) ** 2

    def _sample(
        self, problem: Problem, task: TaskContext, window: Array, chains: Chains, random: np.random.Generator
    ) -> Routine[tuple[SampledWindow, UmbrellaSample]]:
        """Sample one window. The friction is raised, to damp the jolt of the move from the last window."""
        umbrella = self.umbrella(problem, window[None], self.sampled_windows[-1:] or [None])
        settling, hops = 20, max(40, 160 // self.count)
        friction = 2.0 ** round(math.log2(5 * umbrella.friction))  # few values, so few Contexts
        umbrella = replace(umbrella, friction=friction)
        sample = yield from expanded_ensemble(chains, umbrella, settling + hops, task.context, random)
        assert problem.physics.coordinate is not None
        gradients = problem.physics.coordinate.read(sample.trace.positions[settling::4])[1]
        steepness = math.sqrt((problem.physics.inverse_masses * gradients**2).sum(axis=(-2, -1)).mean())
        order, states = sample.trace.order[settling:].ravel(), sample.states[settling:].ravel()
        return SampledWindow(window, order, states, sample.chains, steepness), sample
