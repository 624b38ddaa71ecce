"""The logic of each move, against an engine that plays back given values of x. A is x < 0 and B is x > 10."""

import math

import numpy as np
import pytest

from openmm_rare._cv.regions import build_classifier
from openmm_rare._cv.variables import Variables
from openmm_rare._engines.base import Ending, Segment
from openmm_rare._frames.layout import as_frames, lambda_max_of
from openmm_rare._paths.context import MoveContext, Outcome
from openmm_rare._paths.ensembles.tis import TisEnsemble
from openmm_rare._paths.flux_md import FluxOptions, FluxState, run_flux_md
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.swap import swap
from openmm_rare._paths.path import Path


def classifier_with(reactant):
    variables = Variables({}, 1, 1)
    return build_classifier(variables, {"A": reactant, "B": "x > 10"}, 1, variables.number("x"))


CLASSIFIER = classifier_with("x < 0")


def segment_of(values, ending=Ending.STOPPED, classifier=CLASSIFIER):
    """Every frame moves at speed 1 in the direction of integration."""
    positions = np.array(values, dtype=float).reshape(-1, 1, 1)
    frames = as_frames(*classifier.read_many(positions, np.ones_like(positions)), positions, np.ones_like(positions))
    return Segment(frames, 1, 0, len(values), lambda_max_of(frames), int(frames[-1, 1]), ending)


def path_of(*values):
    return Path.of(segment_of(values))


def play(routine, *scripts):
    """Answers each request with the next script, up to where the request stops it. Returns the result and requests."""
    scripts, requests, answer = list(scripts), [], None
    while True:
        try:
            request = routine.send(answer)
        except StopIteration as done:
            assert not scripts, "the move asked for less than was scripted"
            return done.value, requests
        requests.append(request)
        values = scripts.pop(0)
        for count, x in enumerate(values, start=1):
            stopped = not math.isnan(x) and request.until.holds(*CLASSIFIER.read(np.array([[x]]), np.zeros((1, 1))))
            if stopped or math.isnan(x) or count == request.max_frames:
                break
        else:
            raise AssertionError("the script ran out")
        answer = segment_of(
            values[:count], Ending.STOPPED if stopped else Ending.BROKEN if math.isnan(x) else Ending.LIMIT
        )


class Dice:
    def __init__(self, *values):
        self._values = [*values, *np.linspace(0.1, 0.2, 9)]

    def random(self, size=None):
        return self._values.pop(0) if size is None else np.array([self.random() for _ in range(size)])


class Doubler:
    """Momenta whose kick can be recognized."""

    largest_kick = 1.0

    def kick(self, snapshot, size, random):
        return snapshot._replace(velocities=2 * snapshot.velocities)


CONTEXT = MoveContext(CLASSIFIER, Doubler())
OLD = path_of(-1, 1, 3, 2, -1)  # three frames to shoot from
ENSEMBLE = TisEnsemble(CLASSIFIER, interface=2.5, max_frames=100)


def shot(*scripts, place=0.0, u_accept=0.5, path=OLD, ensemble=ENSEMBLE):
    """With the default u_accept the new path may have twice as many frames outside A."""
    return play(shoot(path, ensemble, CONTEXT, Dice(place, u_accept), 0.5), *scripts)


def test_a_shot_joins_the_past_the_kicked_frame_and_the_future():
    trial, (past, future) = shot([0.5, -2], [4, 11])
    assert (trial.outcome, trial.frames, trial.path.lambda_max) == (Outcome.ACCEPTED, 4, 11)
    assert trial.path.order().tolist() == [-2, 0.5, 1, 4, 11]
    assert [trial.path.snapshot(n).velocities.item() for n in range(5)] == [-1, -1, 2, 1, 1]
    assert (past.backward, future.backward) == (True, False)
    assert past.start is future.start
    assert past.seed != future.seed


def test_every_frame_outside_the_reactant_can_be_shot_from():
    def starts(path):
        routines = (shoot(path, ENSEMBLE, CONTEXT, Dice(place, 0.5), 0.5) for place in (0.0, 0.34, 0.67, 0.999))
        return [next(routine).start.positions.item() for routine in routines]

    assert starts(OLD) == [1, 3, 2, 2]
    assert starts(path_of(-1, 1, 3, 11)) == [1, 3, 11, 11]


@pytest.mark.parametrize(
    ("scripts", "outcome"),
    [
        ([[5, 11]], Outcome.WRONG_START),
        ([[-1], [2, -1]], Outcome.NO_CROSSING),
        ([[3, -1], [-1]], Outcome.ACCEPTED),
        ([[math.nan]], Outcome.NOT_FINITE),
        ([[-1], [3, math.nan]], Outcome.NOT_FINITE),
        ([[3] * 20], Outcome.TOO_LONG),
        ([[3, 3, -1], [3, 3, 3, -1]], Outcome.ACCEPTED),
        ([[3, 3, -1], [3, 3, 3, 3, -1]], Outcome.TOO_LONG),
        ([[3, 3, -1], [3, 3, 11]], Outcome.ACCEPTED),
        ([[3, 3, -1], [3, 3, 3, 11]], Outcome.TOO_LONG),
        ([[3, 3, 3, 3, 3, -1], [-1]], Outcome.ACCEPTED),
    ],
)
def test_outcomes_of_a_shot(scripts, outcome):
    trial, _ = shot(*scripts)
    assert trial.outcome == outcome
    assert (trial.path is not None) == (outcome == Outcome.ACCEPTED)


def test_the_length_limit_is_drawn_before_any_dynamics():
    trial, (request,) = shot([3] * 99, u_accept=0.75)
    assert request.max_frames == trial.frames == 12


def test_the_cap_is_told_apart_from_the_drawn_limit():
    assert (
        shot([-1], [3] * 99, u_accept=0.9, ensemble=TisEnsemble(CLASSIFIER, 2.5, max_frames=8))[0].outcome
        == Outcome.CAPPED
    )


def test_paths_may_stop_at_the_next_interface():
    capped = TisEnsemble(CLASSIFIER, 2.5, 100, stop_interface=5)
    assert shot([-1], [3, 6, 11], ensemble=capped)[0].path.order().tolist() == [-1, 1, 3, 6]
    assert shot([3, 6, -1], ensemble=capped)[0].outcome == Outcome.WRONG_START
    assert shot([3, -1], path=path_of(-1, 6), ensemble=capped)[0].path.order().tolist() == [-1, 3, 6]


def test_reversal():
    trial = reverse(OLD, ENSEMBLE)
    assert trial.path.order().tolist() == [-1, 2, 3, 1, -1]
    assert trial.path.snapshot(1).velocities.item() == -1
    assert reverse(path_of(-1, 3, 11), ENSEMBLE).outcome == Outcome.WRONG_START


def test_reversal_respects_a_state_that_depends_on_the_direction():
    one_way = classifier_with("x < 0 and ddt(x) > 0")
    path = Path.of(segment_of([-1, 3, -1], classifier=one_way))
    assert reverse(path, TisEnsemble(one_way, 2.5, 100)).outcome == Outcome.NOT_IN_ENSEMBLE


def test_a_swap_needs_the_lower_path_to_cross_the_upper_interface():
    high = path_of(-1, 7, -1)
    (trial, upper), _ = play(swap(OLD, ENSEMBLE, high, TisEnsemble(CLASSIFIER, 3, 100), (0.1, 0.2)))
    assert (trial.path, upper) == (high, OLD)
    (trial, upper), _ = play(swap(OLD, ENSEMBLE, high, TisEnsemble(CLASSIFIER, 3.1, 100), (0.1, 0.2)))
    assert (trial.outcome, trial.path, upper) == (Outcome.NO_CROSSING, None, high)


def test_a_swap_cuts_and_extends_paths_that_stop_at_the_next_interface():
    low, high = TisEnsemble(CLASSIFIER, 1, 100, stop_interface=3), TisEnsemble(CLASSIFIER, 3, 100, stop_interface=6)
    paths = path_of(-1, 2, 4), path_of(-2, 1, 3.5, 5, 7)
    (trial, upper), _ = play(swap(paths[0], low, paths[1], high, (0.1, 0.2)), [5, 2, -1])
    assert (trial.path.order().tolist(), trial.path.lambda_max, trial.frames) == ([-2, 1, 3.5], 3.5, 3)
    assert upper.order().tolist() == [-1, 2, 4, 5, 2, -1]
    (trial, upper), _ = play(swap(paths[0], low, paths[1], high, (0.1, 0.2)), [math.nan])
    assert (trial.outcome, trial.path, upper) == (Outcome.NOT_FINITE, None, paths[1])


def hopped(*scripts, backward=False, nth=1, window=8, path=OLD):
    return play(hop(path, ENSEMBLE, window, 3, Dice(0.2 if backward else 0.7, math.log(nth + 0.5, 4))), *scripts)


def test_a_hop_takes_the_nth_excursion_that_crosses():
    script = [1, -2, 4, 3, -3, 5, -4, -5]
    assert hopped(script)[0].path.order().tolist() == [-2, 4, 3, -3]
    assert hopped(script, nth=2)[0].path.order().tolist() == [-3, 5, -4]
    assert hopped(script, nth=3)[0].outcome == Outcome.NO_CROSSING
    trial, (request,) = hopped(script, backward=True)
    assert request.backward
    assert trial.path.order().tolist() == [-3, 3, 4, -2]
    assert trial.path.snapshot(1).velocities.item() == -1


def test_a_hop_finishes_an_excursion_that_began_in_its_window():
    assert hopped([-2, 1], [4, -3], window=2)[0].path.order().tolist() == [-2, 1, 4, -3]
    assert hopped([-2, 4, 11], nth=2)[0].outcome == Outcome.NO_CROSSING


def test_a_hop_reaches_a_reactive_path_forward_and_leaves_it_backward():
    reactive = hopped([-2, 4, 11])[0].path
    assert reactive.order().tolist() == [-2, 4, 11]
    assert hopped([-2, 4, 11], backward=True)[0].outcome == Outcome.WRONG_START
    assert hopped(path=reactive)[0].outcome == Outcome.NOT_IN_ENSEMBLE
    assert hopped([-1, 3, -1], path=reactive, backward=True, window=3)[0].path.order().tolist() == [-1, 3, -1]


def flux_chunk(frames, *scripts, flux_state=None, keep=100):
    options = FluxOptions(interface=2.5, keep=keep, redraw_velocities=False)
    return play(run_flux_md(flux_state or FluxState(path_of(-1)), frames, options, CONTEXT, Dice()), *scripts)


def test_only_the_first_crossing_since_the_reactant_counts_even_across_legs():
    chunk, _ = flux_chunk(7, [3, 1, 3, -1, 1, -1, 3])
    assert (chunk.crossings, chunk.frames, chunk.flux_state.since_reactant.order().tolist()) == (2, 7, [-1, 3])
    assert flux_chunk(4, [1, 3, -1, 3], flux_state=chunk.flux_state)[0].crossings == 1


def test_a_long_trail_is_dropped_but_its_crossing_is_remembered():
    chunk, _ = flux_chunk(5, [1, 3, 1, 1, 1], keep=3)
    assert (chunk.flux_state.since_reactant.length, chunk.flux_state.whole) == (2, False)
    chunk, _ = flux_chunk(2, [3, 11], flux_state=chunk.flux_state, keep=3)
    assert (chunk.crossings, chunk.transitions) == (0, [(2, None)])


def test_after_a_transition_the_trajectory_returns_by_its_own_reverse():
    chunk, (_, again) = flux_chunk(5, [-2, 3, 11], [-3, -1])
    ((end, path),) = chunk.transitions
    assert (end, path.order().tolist(), chunk.frames, chunk.crossings) == (2, [-2, 3, 11], 5, 1)
    assert (again.start.positions.item(), again.start.velocities.item(), again.max_frames) == (-2, -1, 2)
