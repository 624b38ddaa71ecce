"""Placing umbrella windows, one after another from the reactant, so that each overlaps with the last."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from openmm_rare._errors import RunError
from openmm_rare._methods.reactive_flux.wandering import Walk, wander
from openmm_rare._model.arrays import Array
from openmm_rare._model.gauge import REACTANT
from openmm_rare._model.windows import CENTRE, FLOOR, STIFFNESS, Chains, Ladder
from openmm_rare._paths.driver import Routine
from openmm_rare._paths.roam import settle
from openmm_rare._paths.streams import Stream
from openmm_rare._sampling.contract import Bench, Phase, Problem
from openmm_rare._tags import stored

_MOST_WINDOWS = 300
_MOST_PHASE = 0.25  # radians of a window's own vibration in a time step, which bounds its stiffness
_STRIDE, _LONGEST_STRIDE = 1.5, 2.5  # from one window's mean to the next, in standard deviations
_WIDEST = 1.5  # a window's samples over its own width. More means a barrier that nearly splits them in two
_ARRIVED = 0.5  # the share of the last window that is in the product


@stored("reactive_flux.window")
@dataclass(frozen=True, eq=False)
class Rung:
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
class Placer:
    count: int  # of chains
    rungs: list[Rung] = field(default_factory=list)
    speed: float = 0.0  # of the order parameter, thermal
    tries: int = 0

    def finished(self, plan: object) -> bool:
        return len(self.rungs) > 2 and bool(np.mean(self.rungs[-1].states > REACTANT) >= _ARRIVED)

    def advance(self, problem: Problem, plan: object, bench: Bench) -> Routine[None]:
        stream = Stream(problem.seed, 0, 0)
        while not (self.finished(plan) or bench.pause()):
            if len(self.rungs) >= _MOST_WINDOWS:
                reactant, product = problem.physics.gauge.states
                raise RunError(
                    f"{_MOST_WINDOWS} umbrella windows pushed the order parameter from {self.rungs[0].mean:.4g} to "
                    f"{self.rungs[-1].mean:.4g} without reaching {product}. It must rise from {reactant} to {product}, "
                    "and be enough to tell them apart. Negate it or choose another, or use retis."
                )
            random = stream.at(self.tries)
            steps = yield from (self._next if self.rungs else self._first)(problem, bench, random)
            bench.record("windows", (Phase.PREPARATION, self.tries, 0, steps, *self.rungs[-1].window[:2]))
            self.tries += 1

    def ladder(self, problem: Problem, windows: Array, near: Sequence[Rung | None]) -> Ladder:
        """A hop is about a radian of a typical window's vibration, and the friction a tenth of its frequency."""
        frequency = float(np.median([self._speed(rung) for rung in near] * np.sqrt(windows[:, STIFFNESS])))
        steps = round(1 / (frequency * problem.physics.dynamics.timestep))
        return Ladder(windows, 0.1 * frequency, min(max(steps, 10 if problem.small else 50), 1000))

    def _speed(self, rung: Rung | None) -> float:
        """A switching function moves far faster on the barrier than in the reactant."""
        if rung is None or not (rung.steepness and self.rungs[0].steepness):
            return self.speed
        return self.speed * rung.steepness / self.rungs[0].steepness

    def _first(self, problem: Problem, bench: Bench, random: np.random.Generator) -> Routine[int]:
        """The first window is a wall at the median of the reactant, so it holds all that lies below."""
        physics, kit = problem.physics, bench.kit
        roamer, frames = yield from settle(problem.positions, kit, random)
        positions = np.repeat(roamer.trail.snapshot(0).positions[None], self.count, axis=0)
        chains = Chains(positions, kit.momenta.maxwell(positions, random), np.zeros(self.count, dtype=np.int64))
        free = Ladder(np.zeros((1, 4)), 0.02 / physics.dynamics.timestep, 25)
        steps, seen, speeds = frames * physics.dynamics.steps_per_frame, [], []
        for _ in range(24):
            walk = yield from wander(chains, free, 8, kit, random)
            steps += walk.steps
            stayed = walk.states.max(axis=0) <= REACTANT
            kept = np.where(stayed[:, None, None], walk.chains.positions, positions)
            chains = replace(walk.chains, positions=kept, velocities=kit.momenta.maxwell(kept, random))
            seen.append(walk.trace.order[:, stayed].ravel())
            assert physics.coordinate is not None
            speeds.append((physics.coordinate.read(kept)[1] * chains.velocities).sum(axis=(1, 2)))
        order = np.concatenate(seen[8:])
        if len(order) < 16 or not (spread := float(order.std())) > 0:
            raise RunError(
                "plain dynamics either leaves for the product at once or does not move the order parameter. "
                'Use method = "direct" in the first case, and another order parameter in the second.'
            )
        self.speed = math.sqrt(np.mean(np.square(speeds)))
        window = np.array([np.median(order), min(2 / spread**2, self._stiffest(problem, None)), 0.0, 0.0])
        rung, walk = yield from self._sample(problem, bench, window, chains, random)
        self.rungs.append(rung)
        return steps + walk.steps

    def _next(self, problem: Problem, bench: Bench, random: np.random.Generator) -> Routine[int]:
        """A window is stiffened until it overlaps with the last. Where the free energy allows, they soften again."""
        first, last, steps = self.rungs[0], self.rungs[-1], 0
        stiffest = self._stiffest(problem, last)
        centre, before = last.window[CENTRE], last.window[STIFFNESS]
        slope = -before * float(np.maximum(last.order - centre, last.window[FLOOR]).mean())  # of the free energy
        softest = first.window[STIFFNESS] / 2 * min(1.0, self.speed / self._speed(last)) ** 2
        easing = 1.5 * max(1.0, self._speed(last) / self._speed(self.rungs[-2:][0])) ** 2
        stiffness, spread = min(max(0.6 / last.spread**2, before / easing, softest), stiffest), last.spread
        while True:
            target = last.mean + _STRIDE * min(spread, 1.2 / math.sqrt(stiffness))
            window = np.array([target + slope / stiffness, stiffness, -math.inf, 0.0])
            rung, walk = yield from self._sample(problem, bench, window, last.chains, random)
            steps += walk.steps
            near = rung.mean - last.mean <= _LONGEST_STRIDE * (rung.spread + last.spread) / 2
            if (near and rung.spread * math.sqrt(stiffness) <= _WIDEST) or stiffness >= stiffest:
                self.rungs.append(rung)
                return steps
            stiffness = min(2 * stiffness, stiffest)

    def _stiffest(self, problem: Problem, near: Rung | None) -> float:
        return (_MOST_PHASE / (self._speed(near) * problem.physics.dynamics.timestep)) ** 2

    def _sample(
        self, problem: Problem, bench: Bench, window: Array, chains: Chains, random: np.random.Generator
    ) -> Routine[tuple[Rung, Walk]]:
        """With friction near the critical, which takes off the jolt of the move from the last window."""
        ladder = self.ladder(problem, window[None], self.rungs[-1:] or [None])
        settling, hops = 20, max(40, 160 // self.count)
        ladder = replace(ladder, friction=2.0 ** round(math.log2(5 * ladder.friction)))  # few values, so few Contexts
        walk = yield from wander(chains, ladder, settling + hops, bench.kit, random)
        assert problem.physics.coordinate is not None
        gradients = problem.physics.coordinate.read(walk.trace.positions[settling::4])[1]
        steepness = math.sqrt((problem.physics.inverse_masses * gradients**2).sum(axis=(-2, -1)).mean())
        order, states = walk.trace.order[settling:].ravel(), walk.states[settling:].ravel()
        return Rung(window, order, states, walk.chains, steepness), walk
