"""Every move, alone and mixed, through the statistical harness. Moves with wrong weights must fail it."""

import functools
import itertools
import math

import numpy as np
import pytest
from harness import LIMIT, drawn, evolved, world, worst_shift
from support import long

from openmm_rare._methods.retis.sparse_moves import SparseMoves
from openmm_rare._methods.tps_rate.windows import fixed_move
from openmm_rare._paths.ensembles.duration import DurationEnsemble
from openmm_rare._paths.ensembles.fixed_length import FixedLengthEnsemble
from openmm_rare._paths.ensembles.pptis import PptisEnsemble
from openmm_rare._paths.ensembles.tis import LAMBDA_A, MinusEnsemble, TisEnsemble
from openmm_rare._paths.moves import cbmc, infinite_swap, jets, transfer
from openmm_rare._paths.moves import shoot as shooting
from openmm_rare._paths.moves.hop import hop
from openmm_rare._paths.moves.infinite_swap import swap_infinitely, swap_neighbours
from openmm_rare._paths.moves.one_way import shoot_one_way
from openmm_rare._paths.moves.partial_swap import swap_partial
from openmm_rare._paths.moves.reverse import reverse
from openmm_rare._paths.moves.shift import shift as shift_path
from openmm_rare._paths.moves.shoot import shoot
from openmm_rare._paths.moves.swap import swap
from openmm_rare._paths.moves.wire_fence import WireFencingWeights, fence_frames, wire_fence, wire_fence_unweighted
from openmm_rare._paths.moves.zero_swap import zero_swap
from openmm_rare._paths.sparse import SparsePath

LEVELS, CAP, LONGEST = (LAMBDA_A, -0.6, -0.2), 0.3, 10**5
CAPS = (None, CAP, CAP)
PARTIAL_LEVELS = (-0.8, -0.5, -0.2, 0.1)
BIAS = cbmc.Bias(trials=3, frames=3, steepness=3.0)


@functools.cache
def excursions(kind, level):
    return world(kind).cut(
        lambda x, state: state > 0, lambda x, state: state[0] == 1 and x[state != 1].max(initial=-9) >= max(level, -1)
    )


@functools.cache
def stays(kind):
    return world(kind).cut(lambda x, state: state != 1, lambda x, state: len(x) > 2)


@functools.cache
def partials(kind, number):
    left, middle, right = (-0.9, *PARTIAL_LEVELS, 0.9)[number : number + 3]
    return world(kind).cut(lambda x, state: (x < left) | (x >= right), lambda x, state: x.min() < middle <= x.max())


def fence_weight(x, state, level):
    """By the rule's plain words: frames between the interface and the cap, on pieces that are not from cap to cap."""
    count, start = 0, 0
    for inside, run in itertools.groupby((x >= level) & (x < CAP) & (state == 0)):
        size = len(list(run))
        count += size * (inside and not (x[start - 1] >= CAP and x[start + size] >= CAP))
        start += size
    return max(count * (2 if state[-1] == 2 else 1), 1)


def shift(kind, pools, move, chains=1000, rounds=4, weighs=None):
    random = np.random.default_rng(0)
    columns = [
        drawn(pool, chains, random, weigh) for pool, weigh in zip(pools, weighs or [None] * len(pools), strict=True)
    ]
    before = list(zip(*columns, strict=True))
    return worst_shift(before, evolved(world(kind), before, move, rounds))


def alone(routine):
    def move(paths, random):
        paths[0] = (yield from routine(paths[0], random)).path or paths[0]

    return move


def shooter(name, ensemble, context):
    return {
        "shoot": lambda path, random: shooting.shoot(path, ensemble, context, random, 0.7),
        "one-way": lambda path, random: shoot_one_way(path, ensemble, context, random),
        "cbmc": lambda path, random: cbmc.shoot_cbmc(path, ensemble, 0.7, BIAS, context, random),
        "jets": lambda path, random: jets.shoot_jets(path, ensemble, 0.7, BIAS, context, random),
        "unweighted wire fencing": lambda path, random: wire_fence_unweighted(path, ensemble, CAP, 2, context, random),
        "hop": lambda path, random: hop(path, ensemble, 200, 2, random),
    }[name]


def tis_shift(kind, name, **options):
    ensemble = TisEnsemble(world(kind).classifier, LEVELS[1], LONGEST)
    return shift(kind, [excursions(kind, LEVELS[1])], alone(shooter(name, ensemble, world(kind).context)), **options)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *itertools.product(["langevin"], ["shoot", "one-way", "cbmc", "jets", "hop"]),
        *itertools.product(["langevin", "brownian"], ["unweighted wire fencing"]),
        ("brownian", "one-way"),
        ("andersen", "shoot"),
        ("andersen", "one-way"),
    ],
)
def test_a_move_in_a_tis_ensemble(kind, name):
    assert tis_shift(kind, name) < LIMIT


@pytest.mark.parametrize("name", ["cbmc", long("jets")])
def test_a_bias_that_is_not_cancelled_is_caught(name, monkeypatch):
    monkeypatch.setattr(cbmc if name == "cbmc" else jets, "accepts", lambda new, old, u_accept: True)
    assert tis_shift("langevin", name) > LIMIT


@pytest.mark.long
def test_jets_that_multiply_sums_and_not_means_are_caught(monkeypatch):
    def summed(option, options):
        return cbmc.Choice(option, math.log(sum(other.weight for other in options) / option.weight), 0)

    monkeypatch.setattr(cbmc, "among", summed)
    monkeypatch.setattr(jets, "among", summed)
    assert tis_shift("langevin", "jets") > LIMIT


def test_shooting_without_the_length_factor_is_caught(monkeypatch):
    monkeypatch.setattr(shooting, "drawn_limit", lambda choices, u_accept: 10**4)
    assert tis_shift("langevin", "shoot") > LIMIT


@pytest.mark.parametrize(
    ("kind", "weigh", "right"),
    [
        ("langevin", fence_weight, True),
        ("brownian", fence_weight, True),
        ("langevin", lambda x, state, level: 1, False),
        ("langevin", lambda x, state, level: fence_weight(x, state, level) / (2 if state[-1] == 2 else 1), False),
    ],
    ids=["langevin", "brownian", "without weights", "without the factor of 2"],
)
def test_wire_fencing(kind, weigh, right):
    ensemble, context = TisEnsemble(world(kind).classifier, LEVELS[2], LONGEST), world(kind).context
    move = alone(lambda path, random: wire_fence(path, ensemble, CAP, 2, context, random))
    found = shift(kind, [excursions(kind, LEVELS[2])], move, 1500, 2, [functools.partial(weigh, level=LEVELS[2])])
    assert (found < LIMIT) == right


def sparse_shift(kind, move, draws, rounds, weigh=None, chains=1000):
    """The paths must keep their distribution, and so must the points that they have drawn."""
    level, random, turns = LEVELS[2], np.random.default_rng(0), {}
    ensemble = TisEnsemble(world(kind).classifier, level, LONGEST)
    moves = SparseMoves(WireFencingWeights(ensemble.classifier, LEVELS, CAPS), draws, world(kind).context)

    def step(paths, random):
        turn = turns[id(paths)] = turns.get(id(paths), -1) + 1
        path = (reverse(paths[0], ensemble).path if random.random() < 0.5 else None) or paths[0]
        paths[0] = (yield from move(moves, path, ensemble, turn, random)).path or path

    def next_point(path):
        frames = fence_frames(path, level, CAP) if weigh else np.array(ensemble.shooting_points(path))
        assert not len(frames) or path.pick(frames, 0) in path.kept
        return path.reading(path.pick(frames, 0))[0] if len(frames) else 0

    paths = drawn(excursions(kind, level), chains, random, weigh and functools.partial(weigh, level=level))
    before = [[moves.thinned(path, ensemble, random)] for path in paths]
    after = evolved(world(kind), before, step, rounds)
    return max(worst_shift(before, after), worst_shift(before, after, next_point))


def sparse_shot(moves, path, ensemble, turn, random):
    return moves.shoot(path, ensemble, 1.0, turn, random)


@pytest.mark.parametrize("draws", [1, long(3)])
def test_shooting_from_points_that_are_drawn_in_advance(draws):
    assert sparse_shift("langevin", sparse_shot, draws, rounds=6) < LIMIT


def test_draws_that_forget_the_shooting_point_are_caught(monkeypatch):
    of_path = SparsePath.of_path
    monkeypatch.setattr(SparsePath, "of_path", lambda *arguments: of_path(*arguments[:4]))
    assert sparse_shift("langevin", sparse_shot, 1, rounds=6) > LIMIT


@pytest.mark.parametrize(("kind", "subpaths"), [("langevin", 1), ("brownian", 3), long("langevin", 2)])
def test_wire_fencing_from_one_point_that_is_drawn_in_advance(kind, subpaths):
    def move(moves, path, ensemble, turn, random):
        trial = yield from moves.wire_fence(path, ensemble, CAP, subpaths, turn, random)
        assert trial.path is None or LEVELS[2] <= trial.path.reading(trial.shooting_frame)[0] < CAP
        return trial

    assert sparse_shift(kind, move, 1, weigh=fence_weight, chains=1500, rounds=3) < LIMIT


def test_the_fence_weights_are_those_of_the_rule():
    fencing = WireFencingWeights(world("brownian").classifier, LEVELS, CAPS)
    for path in drawn(excursions("brownian", LEVELS[2]), 300, np.random.default_rng(0)):
        assert fencing.weights(path, 3) == [
            1,
            *(fence_weight(path.order(), path.state(), level) for level in LEVELS[1:]),
        ]


@pytest.mark.parametrize(
    ("assign", "weighted"), [(swap_infinitely, True), long(swap_neighbours, True), long(swap_infinitely, False)]
)
def test_all_of_retis_together(assign, weighted):
    kind = "langevin"
    classifier, context = world(kind).classifier, world(kind).context
    inside, row = MinusEnsemble(classifier, LONGEST), [TisEnsemble(classifier, level, LONGEST) for level in LEVELS]
    fencing = WireFencingWeights(classifier, LEVELS, CAPS if weighted else (None,) * 3)

    def cycle(paths, random):
        paths[0] = (yield from shooting.shoot(paths[0], inside, context, random, 1.0)).path or paths[0]
        for number, ensemble in ((0, inside), (1, row[0])):
            paths[number] = (reverse(paths[number], ensemble).path if random.random() < 0.5 else None) or paths[number]
        trial, paths[1] = yield from zero_swap(paths[0], inside, paths[1], row[0], random.random(2))
        paths[0] = trial.path or paths[0]
        for number in (2, 3):
            paths[number] = (
                yield from wire_fence(paths[number], row[number - 1], CAP, 1, context, random)
            ).path or paths[number]
        weights = [fencing.weights(path, sum(one.admits(path) for one in row)) for path in paths[1:]]
        paths[1:] = [paths[1 + assigned] for assigned in assign(weights, random).paths]

    pools = [stays(kind), *(excursions(kind, level) for level in LEVELS)]
    weighs = [None, None, *(functools.partial(fence_weight, level=level) for level in LEVELS[1:])]
    assert (shift(kind, pools, cycle, 1200, 2, weighs) < LIMIT) == weighted


def test_swaps_of_paths_that_stop_at_the_next_interface():
    classifier, context = world("langevin").classifier, world("langevin").context
    row = [TisEnsemble(classifier, -0.8, LONGEST, -0.5), TisEnsemble(classifier, -0.5, LONGEST, 0.0)]
    pools = [
        world("langevin").cut(
            lambda x, state, one=one: (state > 0) | (x >= one.stop_interface),
            lambda x, state, one=one: state[0] == 1 and x.max() >= one.interface,
        )
        for one in row
    ]

    def cycle(paths, random):
        trial, paths[1] = yield from swap(paths[0], row[0], paths[1], row[1], random.random(2))
        paths[0] = (
            (yield from shooting.shoot(trial.path or paths[0], row[0], context, random)).path or trial.path or paths[0]
        )

    assert shift("langevin", pools, cycle) < LIMIT


@pytest.mark.parametrize(("name", "fair"), [("shoot", True), ("one-way", True), (None, True), (None, False)])
def test_partial_paths(name, fair):
    """An unfair swap turns each path to the direction in time that lets it swap."""
    row = PptisEnsemble.row(world("langevin").classifier, PARTIAL_LEVELS, LONGEST)[1:3]

    def cycle(paths, random):
        for number, ensemble in enumerate(row):
            if name:
                paths[number] = (
                    yield from shooter(name, ensemble, world("langevin").context)(paths[number], random)
                ).path or paths[number]
            if random.random() < 0.5 if fair else ensemble.sides(paths[number]) == (True, False):
                paths[number] = reverse(paths[number], ensemble).path
        trial, paths[1] = yield from swap_partial(paths[0], row[0], paths[1], row[1], random.random(2))
        paths[0] = trial.path or paths[0]

    assert (shift("langevin", [partials("langevin", 1), partials("langevin", 2)], cycle, rounds=3) < LIMIT) == fair


def test_shooting_in_time():
    ensemble, context = DurationEnsemble(8, 20), world("langevin").context
    whole = world("langevin").cut(lambda x, state: state == 1, lambda x, state: len(x) - 2 >= ensemble.shortest)
    pool = [(path, first, min(last, first + ensemble.longest + 1)) for path, first, last in whole]
    assert shift("langevin", [pool], alone(lambda path, random: shoot(path, ensemble, context, random, 0.7))) < LIMIT


@pytest.mark.parametrize("moves", [("shoot",), ("shift",), ("shoot", "shift")], ids=str)
def test_paths_of_fixed_length(moves):
    """The length tells nothing here, so the time of the transition stands in for it."""
    place = world("langevin")
    ensemble, pool = FixedLengthEnsemble(place.classifier, 30), []
    for path in place.frames:
        state = path.state()
        pool += [(path, first, first + 30) for first in np.flatnonzero((state[:-29] == 1) & (state[29:] == 2)).tolist()]

    def cycle(paths, random):
        for name in moves:
            move = (
                shoot(paths[0], ensemble, place.context, random, 0.5)
                if name == "shoot"
                else shift_path(paths[0], ensemble, 6, random)
            )
            paths[0] = (yield from move).path or paths[0]

    before = [(path,) for path in drawn(pool, 1000, np.random.default_rng(0))]
    assert worst_shift(before, evolved(place, before, cycle, 6), lambda path: np.argmax(path.order() > 0)) < LIMIT


@pytest.mark.parametrize("long_shifts", [False, True])
@pytest.mark.parametrize("kind", [{"level": -0.3}, {"visits": True}], ids=str)
def test_the_windows_and_long_paths_of_the_tps_rate(kind, long_shifts):
    place, pool = world("langevin"), []
    ensemble = FixedLengthEnsemble(place.classifier, 30, **kind)
    for path in place.frames[:4]:
        state, windows = path.state(), np.lib.stride_tricks.sliding_window_view(path.order(), 30)
        good = windows[:, -1] >= -0.3 if "level" in kind else windows.max(axis=1) > 0.9
        pool += [(path, first, first + 30) for first in np.flatnonzero((state[:-29] == 1) & good).tolist()]
    before = [(path,) for path in drawn(pool, 1000, np.random.default_rng(0))]
    move = alone(lambda path, random: fixed_move(path, ensemble, 0.5, long_shifts, place.context, random)[1])
    assert worst_shift(before, evolved(place, before, move, 8), lambda path: np.argmax(path.order() > -0.3)) < LIMIT


def test_shooting_among_transitions():
    ensemble = TisEnsemble(world("langevin").classifier, math.inf, LONGEST)
    move = alone(shooter("shoot", ensemble, world("langevin").context))
    assert shift("langevin", [excursions("langevin", 0.9)], move, rounds=6) < LIMIT


@pytest.mark.parametrize("most_sets", [256, 1])
def test_infinite_swapping_gives_the_permanents(most_sets, monkeypatch):
    """With room for one set only, the sum is given up for many single swaps, which must keep an exact draw exact."""
    random, size, draws = np.random.default_rng(0), 6, 1500
    weights = [random.uniform(0.2, 3, held).tolist() for held in (1, 4, 5, 5, 5, 6)]
    exact = np.zeros((size, size))
    for assignments in itertools.permutations(range(size)):
        exact[range(size), assignments] += math.prod(
            own[assign] if assign < len(own) else 0 for own, assign in zip(weights, assignments, strict=True)
        )
    exact /= exact[0].sum()

    seen, shares = np.zeros((2, size, size))
    for _ in range(draws):
        first = np.array(swap_infinitely(weights, random).paths)
        with monkeypatch.context() as patch:
            patch.setattr(infinite_swap, "_MOST_SETS", most_sets)
            assignment = swap_infinitely([weights[path] for path in first], random)
        seen[first[assignment.paths], range(size)] += 1 / draws
        for path, ensemble, share in assignment.shares:
            shares[first[path], ensemble] += share / draws
    assert np.all(np.abs(seen - exact) <= 4 * np.sqrt(np.abs(exact * (1 - exact)) / draws) + 1e-9)
    assert shares == pytest.approx(exact if most_sets > 1 else seen)


def sub_basin_bias(darts):
    """It treats the inner and the outer part of the reactant as sub-basins, and favours the outer one."""

    def locate(positions):
        outer = int(positions[0, 0] < -1.2)
        return 3.0 * outer, outer

    return transfer.SubBasinBias(locate, 3, 12, np.array([[[-1.05]], [[-1.35]]]) if darts else None)


def stay_shift(kind, darts):
    ensemble, context, bias = MinusEnsemble(world(kind).classifier, LONGEST), world(kind).context, sub_basin_bias(darts)

    def move(paths, random):
        moved = yield from transfer.transfer_minus_path(paths[0], ensemble, 8, bias, context, random)
        paths[0] = (moved and moved.path) or paths[0]

    return shift(kind, [stays(kind)], move, rounds=6)


@pytest.mark.parametrize(("kind", "darts"), [("langevin", False), ("langevin", True), ("brownian", False)])
def test_a_transfer_of_a_stay(kind, darts):
    assert stay_shift(kind, darts) < LIMIT


@pytest.mark.parametrize("darts", [False, True])
def test_a_transfer_that_is_always_accepted_is_caught(darts, monkeypatch):
    proposal = transfer._Proposal
    monkeypatch.setattr(transfer, "_Proposal", lambda positions, _, frames: proposal(positions, 0.0, frames))
    assert stay_shift("langevin", darts) > LIMIT


def test_a_transfer_of_an_excursion():
    ensemble, context = TisEnsemble(world("langevin").classifier, LAMBDA_A, LONGEST), world("langevin").context
    move = alone(
        lambda path, random: transfer.transfer_excursion(path, ensemble, 8, sub_basin_bias(True), context, random)
    )
    assert shift("langevin", [excursions("langevin", LAMBDA_A)], move, rounds=6) < LIMIT
