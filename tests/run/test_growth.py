"""The replicas suit the machine that does the work, whatever machine the run began on."""

import threading

import numpy as np
import pytest
from support import LANGEVIN, WELL, WELL_RATE, assert_agrees, changed, long, run

from openmm_rare import Study
from openmm_rare._engines import choice, timing
from openmm_rare._engines.choice import Capacity, Setup, choose
from openmm_rare._engines.openmm.single import SingleEngine
from openmm_rare._paths.path import Path
from openmm_rare._runner import loop
from openmm_rare._sampling.bootstrap.chains import BootstrapChain, BootstrapRound
from openmm_rare._sampling.bootstrap.method import Bootstrap
from openmm_rare._sampling.records import Phase
from openmm_rare._statistics.errors import scatter

HOT = changed(WELL, dynamics=LANGEVIN | {"temperature": 0.3, "timestep": 0.05, "steps_per_frame": 4})
LOGIN_NODE, ONE_GPU, MANY = Capacity(64, 64), Capacity(1, 1), Capacity(40, 40)
OWN = {
    "tis": {"burn_in": 4},
    "retis": {"burn_in": 6},
    "pptis": {"burn_in": 4},
    "tps": {"burn_in": 4},
    "tps-rate": {"burn_in": 3, "length": 40, "window_lengths": [15]},
    "direct": {},
    "ffs": {},
    "rosenbluth": {},
}


class Enough(Exception):
    pass


@pytest.fixture
def run_on(monkeypatch, tmp_path):
    """Runs on the compiled engine, which plans for a machine of another size. It commits and ends if `until(state)`."""
    monkeypatch.setattr(loop, "_COMMIT_SECONDS", 0.0)
    monkeypatch.setattr(loop, "_COMMIT_SHARE", 0.5)

    def run_on(capacity, tables, method, until=None):
        monkeypatch.setattr(Setup, "capacity", property(lambda setup: capacity))
        tables = changed(tables, sampling={"method": method, "order": "x", "search": False, method: OWN[method]})
        if until is None:
            return run(changed(tables, output__report=False), tmp_path / "out")
        commit = loop.Loop._commit

        def advance(self, found, *arguments, advance=loop.Loop._advance):
            if until(self._run_state.state):
                commit(self, found, None)
                raise Enough
            advance(self, found, *arguments)

        with monkeypatch.context() as patch, pytest.raises(Enough):
            patch.setattr(loop.Loop, "_advance", advance)
            run(tables, tmp_path / "out")

    return run_on


def replicas_in(done, phase, table):
    records = done.records(table)
    return np.unique(records["replica"][records["phase"] == phase])


@pytest.mark.parametrize(
    ("method", "phase"),
    [
        ("retis", Phase.PREPARATION),
        ("direct", Phase.BURN_IN),
        ("ffs", Phase.PREPARATION),
        long("tis", Phase.BURN_IN),
        long("tps", Phase.PREPARATION),
        long("tps-rate", Phase.PREPARATION),
    ],
)
def test_a_trial_on_a_login_node_does_not_fix_the_replicas(run_on, method, phase):
    def begun(state):
        return state.plan.phase is phase and getattr(state.plan, "round", 2) >= 2

    run_on(LOGIN_NODE, HOT, method, until=begun)
    done = run_on(ONE_GPU, changed(HOT, stop={"relative_error": 0.3}), method)
    table = {"tps": "transitions", "tps-rate": "windows"}.get(method, "flux")
    assert done.result["replicas"] == len(replicas_in(done, Phase.PRODUCTION, table)) == 12


@pytest.mark.parametrize("method", ["retis", "direct", "ffs", *map(long, ["tis", "pptis", "rosenbluth"])])
def test_replicas_that_are_added_in_production_give_the_exact_rate(run_on, method):
    tables = changed(WELL, stop={"relative_error": 0.06 if method in ("direct", "ffs") else 0.1})
    run_on(ONE_GPU, tables, method, until=lambda state: state.plan.phase is Phase.PRODUCTION and state.plan.cycles > 1)
    done = run_on(Capacity(160, 160) if "tis" in method else MANY, tables, method)
    assert_agrees(done.result.rate, WELL_RATE)
    flux = done.records("flux")
    added = flux[flux["replica"] >= 12]
    assert done.result["replicas"] == len(replicas_in(done, Phase.PRODUCTION, "flux")) >= 40
    assert added["cycle"][added["phase"] == Phase.PRODUCTION].min() > 0
    if method not in ("ffs", "rosenbluth"):
        first = added[added["replica"] == 12]
        burn_in = np.unique(first["cycle"][first["phase"] == Phase.BURN_IN])
        assert len(burn_in) >= OWN[method].get("burn_in", 1)
        assert burn_in.max() < first["cycle"][first["phase"] == Phase.PRODUCTION].min()
    assert run_on(ONE_GPU, tables, method).result["rate"] == done.result["rate"]


def test_replicas_that_have_only_just_been_added_do_not_narrow_the_interval():
    random = np.random.default_rng(0)
    old = random.normal(size=(4, 1)) + random.normal(size=(4, 40))
    new = np.pad(random.normal(size=(60, 1)), ((0, 0), (39, 0)))
    alone, together = scatter(old - old.mean()), scatter(np.vstack((old - old.mean(), new)))
    assert together.freedom < 3 * alone.freedom < 12


def test_many_short_copies_of_frozen_replicas_do_not_pass_for_a_long_run():
    random = np.random.default_rng(0)
    rows = np.tile(random.normal(size=(4, 1)), (64, 1)) + 0.1 * random.normal(size=(256, 60))
    present = np.ones(rows.shape, dtype=bool)
    present[4:, :50] = False
    assert scatter(np.where(present, rows - rows[present].mean(), 0)).stretches < 1.5


def test_fast_chains_make_up_for_slow_ones_in_an_asynchronous_round():
    plan, chains = BootstrapRound(2, 0.0, 1.0, shots=8, pooled=True), [BootstrapChain(n, None, None) for n in range(4)]
    for chain, shots in zip(chains, (14, 10, 4, 2), strict=True):
        chain.reaches = [0.0] * shots
    assert [plan.for_task(chain, chains).shots for chain in chains] == [15, 11, 5, 3]
    chains[0].reaches += [0.0] * 2
    assert not plan.is_over(chains, under_way=False)
    assert [own and own.shots for own in (plan.for_task(chain, chains) for chain in chains)] == [None, None, None, 4]
    chains[3].reaches += [0.0] * 2
    assert plan.is_over(chains, under_way=False) and not plan.is_over(chains, under_way=True)


@pytest.mark.parametrize(
    ("room", "cores", "workers"), [(0.7, 8, 1), (1, 8, 2), (2, 8, 2), (4, 8, 4), (4, 3, 2), (4, 1, 1)]
)
def test_a_gpu_that_one_copy_does_not_fill_gets_several_workers(monkeypatch, room, cores, workers):
    """The stand-in has room for so many engines at full speed. Less than one means that sharing it costs time."""
    monkeypatch.setattr(choice, "frames_per_second", lambda engines, *_: min(len(engines), room) if engines[1:] else 1)
    monkeypatch.setattr(choice, "GPU_PLATFORMS", ("Reference",))
    monkeypatch.setattr(choice, "find_gpus", lambda platform: [{}])
    monkeypatch.setattr(choice, "find_layout", lambda physics, platform: None)
    job = Study.from_settings(**WELL)._job
    assert choose(job.physics, job.start.positions, "Reference", None, None, cores).workers == workers


def test_engines_that_share_a_gpu_are_timed_at_once(monkeypatch):
    job, together, met = Study.from_settings(**WELL)._job, threading.Barrier(2), set()

    def advance(engine, advance=SingleEngine.advance):
        if threading.current_thread() is not threading.main_thread() and engine not in met:
            met.add(engine)
            together.wait(20)
        return advance(engine)

    monkeypatch.setattr(SingleEngine, "advance", advance)
    engines = [Setup("CPU", 1, 1).engine(job.physics, 1) for _ in range(2)]
    assert timing.frames_per_second(engines, job.physics, job.start.positions, 1, on_gpu=False) > 0
    assert len(met) == 2


@pytest.mark.parametrize(("frames", "shots"), [(10, 8), (80, 7), (1000, 4)])
def test_a_level_costs_the_same_with_any_number_of_copies_and_long_paths_get_fewer_shots(frames, shots):
    problem = Study.from_settings(**WELL)._job.problem(1)
    path = Path((), frames, 0.0)
    for capacity in (Capacity(2, 2), Capacity(128, 2)):
        bootstrap = Bootstrap(capacity=capacity, replicas=None)
        size = len(bootstrap.first_round(problem).work_units)
        plan, chains = bootstrap._resampled(problem, BootstrapRound(2, 0.0, 1.0), [path], np.ones(1), size)
        assert (plan.shots, len(chains)) == (shots, 32)


def test_a_trial_with_many_copies_leaves_no_more_replicas_than_one_copy_needs(tmp_path):
    tables = changed(WELL, sampling={"method": "direct"})
    trial = run(changed(tables, stop={"md_steps": 2000}), tmp_path, "Reference", copies=64).result
    going_on = run(changed(tables, stop={"md_steps": trial["md_steps"] + 1e5}), tmp_path, "Reference", copies=1).result
    assert (trial["replicas"], going_on["replicas"]) == (64, 12)
