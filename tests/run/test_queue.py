"""Jobs in a queue that are refused, never connect, fail or expire, and workers that cannot load what they are sent.

The queue is a stand-in, and everything is on loopback.
"""

import contextlib
import importlib.util
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import Future
from pathlib import Path

import openmm as mm
import pytest
import tomlkit
from queues import StandInQueue
from support import LANGEVIN, WELL, changed, cli, long, run

import openmm_rare
from openmm_rare import InputError, Run, RunError
from openmm_rare._executors import dispatcher
from openmm_rare._executors.calls import CallResult, LostError
from openmm_rare._executors.dask import DaskPool
from openmm_rare._executors.dispatcher import Dispatcher
from openmm_rare._executors.local import ProcessPool
from openmm_rare._runner import loop

SHORT = changed(WELL, dynamics=LANGEVIN, sampling={"method": "direct", "search": False}, output={"report": False})
LOOPBACK = {"interface": "lo", "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]}

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface has another name")
with_python_force = pytest.mark.skipif(not hasattr(mm, "PythonForce"), reason="this OpenMM has no PythonForce")


@pytest.fixture
def queue(tmp_path, monkeypatch):
    made = StandInQueue(tmp_path / "queue", monkeypatch)
    yield made
    subprocess.run([made.folder / "scancel", *map(str, made.jobs())])


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr("openmm_rare._executors.queue_jobs._SHORTEST_PAUSE", 0.1)


def in_queue(tables, tmp_path, scheduler="slurm", **options):
    options = LOOPBACK | {"local_directory": str(tmp_path)} | options
    return changed(tables, cluster={"scheduler": scheduler, "options": options})


def command_line(tables, tmp_path):
    (tmp_path / "run.toml").write_text(tomlkit.dumps(tables))
    options = ("--platform", "Reference", "--workers", 1, "--copies", 1)
    done = cli("run", tmp_path / "run.toml", "--out", tmp_path / "out", *options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


@on_linux
@pytest.mark.parametrize(("scheduler", "directive"), [long("slurm", "#SBATCH --gres=gpu:1"), ("pbs", "ngpus=1")])
def test_jobs_become_workers_and_end_with_the_run(tmp_path, queue, scheduler, directive):
    tables = in_queue(changed(SHORT, stop={"md_steps": 100}), tmp_path, scheduler, job_extra_directives=["--qos=long"])
    assert command_line(tables, tmp_path).returncode == 0
    assert Run(tmp_path / "out").result["scheduling"]["tasks"] > 1
    assert directive in (queue.folder / "1.sh").read_text()
    assert (queue.submissions, queue.jobs(), queue.processes()) == (1, [], [])
    assert list((tmp_path / "out/logs").glob("*.log")) == [queue.log(1)]


@on_linux
@pytest.mark.long
def test_jobs_connect_over_tls(tmp_path, queue):
    tables = changed(SHORT, stop={"md_steps": 1e4})
    done = command_line(in_queue(tables, tmp_path, security=True, shared_temp_directory=str(tmp_path)), tmp_path)
    assert done.returncode == 0
    assert "tls://" in (queue.folder / "1.sh").read_text()


@on_linux
def test_tls_comes_with_the_extra_and_its_lack_is_explained(tmp_path, queue, monkeypatch):
    project = tomlkit.parse((Path(openmm_rare.__file__).parent.parent / "pyproject.toml").read_text())["project"]
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(InputError, match=r"cluster\.options: .*`cryptography` is required"):
        run(in_queue(SHORT, tmp_path, security=True), tmp_path / "out")
    assert any(name.startswith("cryptography") for name in project["optional-dependencies"]["cluster"])


@on_linux
def test_a_job_that_asks_for_scratch_space_still_asks_for_a_gpu(tmp_path, queue):
    def leave(_):
        if queue.jobs():
            raise InterruptedError

    queue.write("waiting")
    with pytest.raises(InterruptedError):
        run(in_queue(SHORT, tmp_path, job_extra_directives=["--gres=lscratch:50"]), tmp_path / "out", progress=leave)
    assert re.findall(r"--gres=\S+", (queue.folder / "1.sh").read_text()) == ["--gres=lscratch:50,gpu:1"]
    assert queue.jobs("CANCELLED") == [1]


@on_linux
def test_a_queue_that_takes_no_job_is_quoted(tmp_path, queue, short_pauses):
    queue.write("refusal", "sbatch: error: invalid partition specified: gpus")
    with pytest.raises(InputError, match=r"cluster\.options: .*invalid partition specified: gpus"):
        run(in_queue(SHORT, tmp_path), tmp_path / "out", "Reference")
    assert queue.submissions == 3
    with pytest.raises(InputError, match="startup_seconds: give a number"):
        run(in_queue(SHORT, tmp_path, startup_seconds="10 min"), tmp_path / "out", "Reference")


@on_linux
def test_a_prologue_that_fails_ends_the_run_with_its_log(tmp_path, queue):
    prologue = ["echo no module named cuda >&2", "exit 1"]
    done = command_line(in_queue(SHORT, tmp_path, job_script_prologue=prologue), tmp_path)
    assert (done.returncode, queue.submissions) == (1, 3)
    assert "warning: Job 1 ended as FAILED before its worker connected" in done.stderr
    assert f'{queue.log(3)} ends: "no module named cuda"' in done.stderr.splitlines()[-1]


@on_linux
@pytest.mark.parametrize("in_step", [True, long(False)])
def test_a_run_that_loses_its_last_job_commits_and_can_be_resumed(tmp_path, queue, short_pauses, monkeypatch, in_step):
    def cancel(result):
        if result["md_steps"] and not seen:
            (tmp_path / "broken").touch()
            subprocess.run(["scancel", "1"], check=True)
        seen.extend([result["md_steps"]] if result["md_steps"] else [])

    seen = []
    monkeypatch.setattr(loop, "_COMMIT_SECONDS", 0)
    monkeypatch.setattr(loop, "_LONGEST_WAIT", 0)
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 0.1)
    tables = in_queue(SHORT, tmp_path, job_script_prologue=[f"[ -e {tmp_path}/broken ] && echo no licence && exit 1"])
    with pytest.raises(RunError, match=r"no worker is left.*no licence"):
        run(changed(tables, cluster__asynchronous=not in_step), tmp_path / "out", "Reference", progress=cancel)
    result = Run(tmp_path / "out").result
    assert (result["md_steps"], queue.jobs()) == (seen[-1], [])
    assert re.search(r"Job 1 ended as CANCELLED.*Job 4 ended as FAILED", " ".join(result.warnings))
    resumed = run(changed(SHORT, stop={"md_steps": seen[-1] + 1}), tmp_path / "out", "Reference").result
    assert resumed["md_steps"] > seen[-1]


@on_linux
def test_the_job_of_a_worker_with_a_broken_gpu_is_replaced(tmp_path, queue, short_pauses):
    def call(_):
        if os.environ["NODE"] == "1":
            raise mm.OpenMMException("CUDA_ERROR_ECC_UNCORRECTABLE")
        return "done"

    options = LOOPBACK | {"local_directory": str(tmp_path), "log_directory": str(tmp_path / "own")}
    options["job_script_prologue"] = ['export NODE=$(basename "$0" .sh)']
    with contextlib.closing(DaskPool("slurm", options, 1, tmp_path)) as pool:
        workers = Dispatcher(pool, lambda: False)
        assert workers.call(call, lambda: None) == "done"
        assert (queue.jobs(), queue.jobs("CANCELLED"), workers.redone) == ([2], [1], 3)
    assert re.match(rf"Job 1 was cancelled.*ECC_UNCORRECTABLE.*{tmp_path}/own/", workers.warnings[-1])


@on_linux
def test_a_node_with_its_own_folder_in_place_of_the_run_directory_is_refused(tmp_path, queue):
    """The job swaps an empty folder in, as a node has its own /tmp."""
    (out := tmp_path / "out").mkdir()
    options = LOOPBACK | {"local_directory": str(tmp_path)}
    options["job_script_prologue"] = [f"mv {out} {out}-of-the-coordinator; mkdir {out}"]
    with (
        contextlib.closing(DaskPool("slurm", options, 1, out)) as pool,
        pytest.raises(RunError, match=f"cannot see or write to {out}"),
    ):
        Dispatcher(pool, lambda: False).call(lambda _: "done", lambda: None)
    assert queue.jobs() == []


@on_linux
@pytest.mark.long
def test_a_worker_without_this_package_is_named_with_its_log(tmp_path, queue):
    (tmp_path / "openmm_rare.py").write_text("raise ImportError('not installed')")
    options = LOOPBACK | {"local_directory": str(tmp_path), "job_script_prologue": [f"export PYTHONPATH={tmp_path}"]}
    with (
        contextlib.closing(DaskPool("slurm", options, 1, tmp_path)) as pool,
        pytest.raises(RunError, match=r"not installed.*environment of this command.*job 1\. Its log"),
    ):
        Dispatcher(pool, lambda: False).call(lambda _: "done", lambda: None)


class Leaving:
    """A pool whose workers leave when they get a call, until `losses` have. A newcomer may take each one's place."""

    def __init__(self, workers, losses, replaced):
        self.ids, self.losses, self.replaced = [str(number) for number in range(workers)], losses, replaced

    def worker_ids(self):
        return self.ids

    def submit(self, worker_id, call, worker):
        self.losses -= 1
        future = Future()
        future.set_result(CallResult("done", 0, 0, "")) if self.losses < 0 else future.set_exception(LostError("lost"))
        return future

    def renew(self, worker_id):
        self.ids = [one for one in self.ids if one != worker_id] + [f"{worker_id}+"] * self.replaced

    def halt(self):
        pass


def test_a_call_outlasts_many_jobs_that_expire_together_but_may_not_kill_every_new_worker():
    workers = Dispatcher(Leaving(20, 19, replaced=False), lambda: False)
    assert (workers.call(None, lambda: None), workers.warnings) == ("done", [])
    with pytest.raises(RunError, match="again and again"):
        Dispatcher(Leaving(1, 19, replaced=True), lambda: False).call(None, lambda: None)


def test_a_new_worker_at_the_address_of_an_old_one_is_sent_the_system():
    pool, sent = Leaving(1, 0, replaced=False), []
    pool.submit = lambda *arguments: sent.append(bool(arguments[2])) or Leaving.submit(pool, *arguments)
    (workers := Dispatcher(pool, lambda: False)).set_worker("the system")
    for pool.ids in (["0"], ["0"], [], ["0"]):
        if workers.worker_ids():
            workers.call(None, lambda: None)
    assert sent == [True, False, True]


@pytest.mark.parametrize(
    ("end", "told"),
    [
        (lambda: os._exit(3), "it exited with code 3."),
        (lambda: os.kill(os.getpid(), signal.SIGUSR1), "it was killed by SIGUSR1."),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "it was killed by SIGKILL, perhaps for lack of memory."),
    ],
)
def test_the_death_of_a_worker_is_described(end, told, monkeypatch):
    monkeypatch.setattr(dispatcher, "_MOST_TRIES", 2)
    with contextlib.closing(ProcessPool(1)) as pool, pytest.raises(RunError, match=f"The last: {told} Remove"):
        (workers := Dispatcher(pool, lambda: False)).call(lambda _: end(), lambda: None)
    assert workers.warnings == [f"A worker failed, and its task is redone: {told}"]


def only_here(name, source, tmp_path, monkeypatch):
    """Return a module that no other process can import."""
    (file := tmp_path / f"{name}.py").write_text(source)
    spec = importlib.util.spec_from_file_location(name, file)
    monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    return module


@with_python_force
@pytest.mark.parametrize("as_worker", [False, True])
def test_a_force_whose_module_workers_lack_is_named_at_once(tmp_path, monkeypatch, as_worker):
    system = mm.System()
    system.addForce(mm.PythonForce(only_here("my_forces", "def spring(state): ...", tmp_path, monkeypatch).spring))
    with contextlib.closing(ProcessPool(1)) as pool:
        workers = Dispatcher(pool, lambda: False)
        workers.set_worker(system if as_worker else None)
        with pytest.raises(RunError, match=r"cannot load .*No module named 'my_forces'.*PYTHONPATH"):
            workers.call((lambda _: 1) if as_worker else (lambda _: system.getNumForces()), lambda: None)
    assert workers.redone == 0


def test_a_plugin_that_a_worker_lacks_is_named(tmp_path, monkeypatch):
    from openmm_rare._executors.packing import pack, unpack

    plugin = only_here("my_plugin", "import openmm\nclass MyForce(openmm.Force): ...", tmp_path, monkeypatch)
    system = mm.System()
    system.addForce(mm.CMMotionRemover())
    packed = pack(system).replace(b"CMMotionRemover", b"ForceOfMyPlugin")
    monkeypatch.delitem(sys.modules, plugin.__name__)
    with pytest.raises(RunError, match=r"ForceOfMyPlugin.*The plugin my_plugin did not load"):
        unpack(packed)


def test_a_variable_whose_file_workers_cannot_see_is_named(tmp_path):
    (file := tmp_path / "cv.py").write_text("def x(positions, box):\n    return positions[0, 0]\n")
    tables = changed(SHORT, variables={"q": {"python": f"{file}:x"}}, states={"A": "q < -0.9", "B": "q > 0.9"})
    with pytest.raises(RunError, match=r"a worker on .* cannot load .*cv\.py.*at the same paths"):
        run(tables, tmp_path / "out", "Reference", workers=2, progress=lambda _: file.unlink(missing_ok=True))


SCRIPT = """
import os
import numpy as np, openmm as mm
from openmm import app, unit
from openmm_rare import Study

STIFFNESS = 100

def spring(state):
    open(f"called-in-{os.getpid()}", "w").close()
    x = np.array(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer))
    return STIFFNESS / 2 * (x**2).sum(), -STIFFNESS * x

system = mm.System()
system.addParticle(1)
system.addForce(mm.PythonForce(spring))
integrator = mm.LangevinMiddleIntegrator(300, 5, 0.02)
simulation = app.Simulation(app.Topology(), system, integrator, mm.Platform.getPlatform(0))
simulation.context.setPositions([[0, 0, 0]])
study = Study.from_simulation(
    simulation,
    seed=1,
    variables={"q": lambda positions, box: positions[0, 0]},
    states={"A": "q < 0", "B": "q > 0.1"},
    sampling={"method": "direct", "search": False},
    stop={"md_steps": 500},
    output={"report": False},
)
study.run("out", platform="Reference", workers=2, copies=1)
"""


@with_python_force
def test_a_python_force_of_the_users_script_runs_in_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("called-in-*"))) == 3
