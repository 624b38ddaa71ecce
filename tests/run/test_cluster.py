"""Workers that are not in step, that die, and that belong to a Dask scheduler. Everything here is on loopback."""

import contextlib
import copy
import dataclasses
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import tomlkit
from distributed import Client, LocalCluster
from support import WELL, assert_agrees, brownian_rate, changed, cli, command, double_well, long, need, run

from openmm_rare import InputError, Run, RunError
from openmm_rare._engines.choice import Capacity, Setup
from openmm_rare._executors import dispatcher
from openmm_rare._executors.calls import LostError
from openmm_rare._executors.local import InlinePool, ProcessPool
from openmm_rare._methods.retis import method as retis
from openmm_rare._runner import launch, loop, run_state

WARM = changed(WELL, dynamics__temperature=0.35, stop__relative_error=0.15)
RATE = brownian_rate(double_well, 0.35, (-3, -0.9), (-0.9, 0.9))[0]
FEW = {"replicas": 4}
FEWEST_STEPS_OF_A_TASK = retis._fewest_steps_of_a_task
RETIS = changed(WARM, sampling={"method": "retis", "order": "x", "interfaces": [-0.4], "retis": FEW | {"burn_in": 6}})
FFS = changed(WARM, sampling={"method": "ffs", "order": "x", "interfaces": [-0.9, -0.4, 0], "ffs": FEW})


class Unfair(InlinePool):
    """Three workers. The more steps a task takes, the later it comes back, and one in 40 is lost."""

    def __init__(self, halted):
        super().__init__(halted)
        self.now, self.waiting, self.random = 0, {}, np.random.default_rng(0)

    def worker_ids(self):
        return ["a", "b", "c"]

    def submit(self, worker_id, call, worker):
        done = super().submit(worker_id, copy.deepcopy(call), worker).result()
        steps = sum(int(records["steps"].sum()) for _, records in done.value.records)
        self.waiting[future := dispatcher.Future()] = self.now + 1 + steps**2, done
        return future

    def renew(self, worker_id):
        pass

    def deliver(self):
        future = min(self.waiting, key=lambda one: self.waiting[one][0])
        self.now, done = self.waiting.pop(future)
        future.set_exception(LostError()) if self.random.random() < 1 / 40 else future.set_result(done)


@pytest.fixture
def unfair(monkeypatch):
    pools = []
    monkeypatch.setattr(launch, "ProcessPool", lambda _: pools.append(Unfair(lambda: False)) or pools[-1])
    monkeypatch.setattr(dispatcher, "wait", lambda *_: pools[-1].deliver())
    monkeypatch.setattr(retis, "_fewest_steps_of_a_task", lambda workers: 0)


def test_replicas_follow_workers_that_join_during_burn_in(tmp_path, unfair, small_bootstrap, monkeypatch):
    """Undivided replicas are a multiple of the workers, so one more worker can also mean fewer replicas."""
    monkeypatch.setattr(retis, "_fewest_steps_of_a_task", FEWEST_STEPS_OF_A_TASK)
    monkeypatch.setattr(Setup, "capacity", property(lambda setup: Capacity(setup.workers, setup.workers, False, True)))
    present, counts = [11], set()
    monkeypatch.setattr(Unfair, "worker_ids", lambda pool: list(map(str, range(present[0]))))

    def watch(result):
        counts.add(result.get("replicas"))
        present[0] = 12 if result.get("replicas") else 11

    sampling = RETIS["sampling"] | {"interfaces": [-0.6, -0.3], "retis": {"burn_in": 12}}
    tables = changed(RETIS, sampling=sampling, cluster={"asynchronous": True}, stop__relative_error=0.3)
    assert run(tables, tmp_path, progress=watch).result["replicas"] == 12
    assert 22 in counts


def test_short_moves_are_not_tasks_of_their_own(tmp_path, unfair, small_bootstrap, monkeypatch):
    monkeypatch.setattr(retis, "_fewest_steps_of_a_task", FEWEST_STEPS_OF_A_TASK)
    done = run(changed(RETIS, cluster={"asynchronous": True}, stop__relative_error=0.1), tmp_path)
    samples = done.records("samples")[["phase", "cycle", "replica", "ensemble"]]
    assert_agrees(done.result.rate, RATE)
    assert done.result["scheduling"]["tasks"] < len(np.unique(samples)) / 4 == len(samples) / 4
    assert done.paths()


@pytest.mark.parametrize("tables", [long(RETIS), FFS], ids=["retis", "ffs"])
def test_the_order_of_arrival_does_not_favour_short_paths(tmp_path, unfair, small_bootstrap, monkeypatch, tables):
    counted, count = [], run_state.RunState._count

    def spy(self, table, records):
        count(self, table, records)
        if self.state.plan.open_ended:
            cycles = [work_unit.cycle for work_unit in self.state.work_units]
            counted.append((max(cycles) - min(cycles), self.assess().entries.get("trees", 0) <= 4 * min(cycles)))

    monkeypatch.setattr(loop, "_LONGEST_WAIT", 1000)
    if tables is FFS:
        monkeypatch.setattr(run_state.RunState, "_count", spy)
    done = run(changed(tables, cluster={"asynchronous": True}, stop__relative_error=0.07), tmp_path)
    assert (done.result.converged, done.result["scheduling"]["redone"] > 0) == (True, True)
    assert_agrees(done.result.rate, RATE)
    assert done.paths()
    if tables is FFS:
        assert max(lead for lead, _ in counted) > 0
        assert all(fair for _, fair in counted)
    else:
        samples = done.records("samples")
        keys = samples[["phase", "cycle", "replica", "ensemble"]]
        assert len(np.unique(keys)) == len(keys), "a cycle was counted twice"


@pytest.mark.long
def test_cycles_that_only_fast_replicas_finished_wait_for_the_rest(tmp_path, unfair, small_bootstrap, monkeypatch):
    def reason(self, found):
        cycles = [getattr(work_unit, "cycle", 0) for work_unit in self._run_state.state.work_units]
        return "wall_time" if max(cycles) - 1 > min(cycles) > 30 else None

    monkeypatch.setattr(loop.Loop, "_stop_reason", reason)
    done = run(changed(RETIS, cluster={"asynchronous": True}), tmp_path)
    samples = done.records("samples")
    samples = samples[samples["phase"] == 2]
    reached = [samples["cycle"][samples["replica"] == replica].max() + 1 for replica in range(4)]
    assert max(reached) > min(reached)
    fair = samples[(samples["cycle"] >= done.result["first_kept_cycle"]) & (samples["cycle"] < min(reached))]
    stages = [fair[fair["ensemble"] == number] for number in range(2)]
    expected = stages[1]["passed"].sum() / stages[1]["tried"].sum()
    assert done.result["crossing_probability"]["value"] == pytest.approx(expected, rel=1e-4)
    monkeypatch.undo()
    assert_agrees(run(changed(RETIS, stop__relative_error=0.08), tmp_path).result.rate, RATE)


@pytest.mark.long
def test_a_killed_local_worker_is_replaced_and_the_result_is_the_same(tmp_path):
    killed = []

    def kill(result):
        if result["md_steps"] > 1e5 and not killed:
            killed.append(next(one for one in psutil.Process().children() if "LokyProcess" in " ".join(one.cmdline())))
            threading.Timer(0.02, killed[0].kill).start()

    whole, cut = run(WARM, tmp_path / "whole").result, run(WARM, tmp_path / "cut", workers=2, progress=kill).result
    assert not killed[0].is_running() or killed[0].status() == psutil.STATUS_ZOMBIE
    assert (cut.rate, cut["md_steps"]) == (whole.rate, whole["md_steps"])


def test_a_task_that_kills_every_worker_ends_the_run_with_a_message():
    pool = ProcessPool(1)
    with pytest.raises(RunError, match=r"again and again.*exited with code 1"):
        dispatcher.Dispatcher(pool, lambda: False).call(lambda worker_context: os._exit(1), lambda: None)
    pool.close()


def test_a_task_that_hangs_is_redone(tmp_path):
    def call(worker_context):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            worker_context.alive -= 3600
            time.sleep(200)
        return "done"

    workers = dispatcher.Dispatcher(pool := ProcessPool(1), lambda: False)
    assert (workers.call(call, lambda: None), workers.redone) == ("done", 1)
    assert "it hung for 30 minutes" in workers.warnings[0]
    pool.close()


def test_much_work_that_is_cut_off_brings_a_warning(tmp_path, monkeypatch):
    accept = run_state.RunState.accept

    def slow(self, reports):
        accept(self, [dataclasses.replace(report, dropped_seconds=100) for report in reports])

    monkeypatch.setattr(run_state.RunState, "accept", slow)
    warnings = run(changed(WARM, stop={"md_steps": 1}), tmp_path, "Reference").result.warnings
    assert warnings[-1].startswith("Moves were cut off")


def test_each_gpu_is_found_and_gets_one_worker(tmp_path):
    """PoCL can pose as several devices."""
    need("OpenCL")
    (tmp_path / "run.toml").write_text(tomlkit.dumps(changed(WARM, stop={"md_steps": 1})))
    arguments = ("run", tmp_path / "run.toml", "--out", tmp_path / "out", "--platform", "OpenCL", "--copies", 8)
    assert cli(*arguments, env=os.environ | {"POCL_DEVICES": "pthread pthread"}).returncode == 0
    result = Run(tmp_path / "out").result
    if result["workers"] == 1:
        pytest.skip("this OpenCL is not PoCL")
    assert [place.split(", ")[1] for place in result["scheduling"]["places"]] == ["GPU 0", "GPU 1"]


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=2, scheduler_port=0, silence_logs=50, **options) as cluster:
        yield cluster.scheduler_address


def kill_in_mid_task(address, after):
    """The nanny brings the worker back, at another address."""

    def strike():
        after.wait()
        with Client(address, set_as_default=False) as client:
            processes = client.run(os.getpid)
            while not (busy := [worker for worker, keys in client.processing().items() if keys]):
                time.sleep(0.002)
            os.kill(processes[busy[0]], signal.SIGKILL)

    (thread := threading.Thread(target=strike, daemon=True)).start()
    return thread


@pytest.mark.long
def test_on_dask_a_seed_gives_the_local_result_though_a_worker_is_killed(tmp_path, scheduler):
    struck = kill_in_mid_task(scheduler, begun := threading.Event())
    tables = changed(WARM, cluster={"scheduler": scheduler})
    result = run(tables, tmp_path / "dask", workers=None, progress=lambda now: now["md_steps"] and begun.set()).result
    struck.join(1)
    assert result["scheduling"]["redone"] == 1
    assert result.rate == run(WARM, tmp_path / "local").result.rate
    assert "cluster" not in Run(tmp_path / "dask").settings


@pytest.mark.long
def test_asynchronous_forward_flux_on_dask_gives_the_rate_though_a_worker_is_killed(tmp_path, scheduler):
    struck = kill_in_mid_task(scheduler, begun := threading.Event())
    tables = changed(FFS, cluster={"scheduler": scheduler, "asynchronous": True}, stop__relative_error=0.05)
    result = run(tables, tmp_path, workers=2, progress=lambda now: now.rate and begun.set()).result
    struck.join(1)
    assert (struck.is_alive(), result.converged) == (False, True)
    assert_agrees(result.rate, RATE)


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    from openmm_rare._executors import dask as cluster

    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with pytest.raises(InputError, match=r"cluster\.scheduler: no Dask scheduler answers at .*none\.json"):
        run(changed(WARM, cluster={"scheduler": str(tmp_path / "none.json")}), tmp_path / "out")


def test_local_workers_listen_on_nothing(tmp_path):
    seen = []

    def look(result):
        processes = psutil.Process().children(recursive=True)
        ours = [one for one in processes if "LokyProcess" in " ".join(one.cmdline())]
        seen.extend(len(one.net_connections()) for one in ours)

    run(changed(WARM, stop={"md_steps": 1e4}), tmp_path, "Reference", workers=2, progress=look)
    assert seen
    assert not any(seen)


@pytest.mark.long
def test_the_job_script_resubmits_itself_until_the_run_is_over(tmp_path):
    (tmp_path / "job.sh").write_text(cli("examples", "slurm-job").stdout)
    (tmp_path / "run.toml").write_text(tomlkit.dumps(changed(WARM, stop__relative_error=0.3)))
    (tmp_path / "scontrol").write_text('#!/bin/bash\necho "$@" >> submitted\n')
    (tmp_path / "openmm-rare").write_text(f'#!/bin/bash\nexec {" ".join(command())} "$@"\n')
    for name in ("scontrol", "openmm-rare"):
        (tmp_path / name).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    env["SLURM_JOB_ID"] = "42"
    arguments = ["bash", "job.sh", "run.toml", "my run", "--platform", "compiled", "--workers", "1"]
    job = subprocess.Popen(arguments, cwd=tmp_path, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not (tmp_path / "my run/result.json").exists():
        assert job.poll() is None
        time.sleep(0.01)
    job.send_signal(signal.SIGUSR1)
    assert job.wait(60) == 0
    assert json.loads((tmp_path / "my run/result.json").read_text())["stop_reason"] == "signal"
    assert subprocess.run(arguments, cwd=tmp_path, env=env, capture_output=True, timeout=200).returncode == 0
    assert Run(tmp_path / "my run").result.converged
    assert (tmp_path / "submitted").read_text().splitlines() == ["requeue 42"]


def test_a_worker_imports_the_plugins_that_define_forces(tmp_path, monkeypatch):
    (tmp_path / "a_plugin.py").write_text("import openmm\nclass PluginForce(openmm.Force): ...")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("a_plugin")
    with contextlib.closing(ProcessPool(1)) as pool:
        assert pool.submit("worker 0", lambda _: "a_plugin" in sys.modules, None).result().value
