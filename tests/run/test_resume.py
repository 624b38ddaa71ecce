import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from support import WELL, WELL_RATE, assert_agrees, changed, cli, command, long, run

from openmm_rare import InputError, Run, RunError, Study
from openmm_rare._runner import loop
from openmm_rare._storage import lock
from openmm_rare._storage.lock import locked

QUICK = changed(WELL, stop__relative_error=0.25)
HOW_IT_RAN = ("cpu_seconds", "wall_seconds", "workers", "copies")


def findings(done):
    return {key: value for key, value in done.result.items() if key not in HOW_IT_RAN}


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    return run(QUICK, tmp_path_factory.mktemp("straight"))


@pytest.fixture
def copied(straight, tmp_path):
    return shutil.copytree(straight.directory, tmp_path / "moved")


@pytest.mark.parametrize(("workers", "copies"), [long(1, 3), (2, 64), long(3, 200)])
def test_a_seed_gives_the_same_run_on_any_lanes_and_workers(straight, tmp_path, workers, copies):
    other = run(QUICK, tmp_path, workers=workers, copies=copies)
    assert findings(other) == findings(straight)
    assert np.array_equal(other.records("moves"), straight.records("moves"))
    assert [path.xyz.tolist() for path in other.paths()] == [path.xyz.tolist() for path in straight.paths()]


@pytest.mark.parametrize("method", [long("tis"), "direct"])
def test_a_run_cut_into_tiny_time_slices_is_the_same_run(tmp_path, monkeypatch, method):
    tables = changed(QUICK, sampling__method=method)
    whole = run(tables, tmp_path / "whole")
    monkeypatch.setattr(loop, "_TIME_SLICE_SECONDS", 0.01)
    assert findings(run(tables, tmp_path / "cut")) == findings(whole)


@pytest.mark.long
def test_a_seed_reproduces_an_openmm_run_and_another_seed_does_not(tmp_path):
    tables = changed(WELL, stop={"md_steps": 3e5})
    first, again, other = (
        run(changed(tables, seed=seed), tmp_path / str(number), "Reference").records("moves")
        for number, seed in enumerate((5, 5, 6))
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.long
def test_running_again_adds_nothing_and_a_tighter_rule_extends(straight, copied):
    assert findings(run(QUICK, copied)) == findings(straight)
    longer = run(changed(QUICK, stop__relative_error=0.1), copied, platform="Reference", workers=2)
    assert longer.result.rate.relative_error <= 0.1
    assert_agrees(longer.result.rate, WELL_RATE)
    before = straight.records("moves")
    after = longer.records("moves")
    added = (after["phase"] > 0) & (after["replica"] >= straight.result["replicas"])  # for the larger machine
    assert np.array_equal(after[~added][: len(before)], before)


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics__temperature": 0.26},
        {"system__potential": "x^4 - 3*x^2"},
        {"states__B": "x > 0.8"},
        {"sampling__interfaces": [-0.9, 0.0]},
        {"sampling__method": "direct"},
        {"sampling__tis__exchange": False},
        {"seed": 2},
    ],
    ids=str,
)
def test_changed_physics_is_refused_by_name_and_nothing_is_touched(copied, changes):
    before = {path: path.read_bytes() for path in copied.rglob("*") if path.is_file()}
    with pytest.raises(InputError) as caught:
        run(changed(QUICK, **changes), copied)
    assert caught.value.key == next(iter(changes)).replace("__", ".")
    assert {path: path.read_bytes() for path in copied.rglob("*") if path.is_file()} == before


def test_spelling_and_new_variables_are_no_change(straight, copied):
    tables = changed(QUICK, states__A="x<-0.9", system__mass=1, variables={"extra": "x^2"}, sampling__interfaces="auto")
    del tables["seed"]
    assert findings(run(tables, copied)) == findings(straight)


def test_a_foreign_or_busy_directory_is_refused(tmp_path, copied):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="something other than a run"):
        run(QUICK, tmp_path)
    with locked(copied), pytest.raises(InputError, match="another process"):
        run(QUICK, copied)


@pytest.mark.parametrize("kernel_locks", [True, False])
def test_an_owner_on_another_node_is_refused_and_a_dead_one_is_not(copied, monkeypatch, kernel_locks):
    """A lock for each node, as on Lustre with localflock, or none at all."""

    def flock(*_):
        if not kernel_locks:
            raise OSError(38, "Function not implemented")

    monkeypatch.setattr(lock.fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lock.socket, "gethostname", lambda: "node7")
        (owner := locked(copied)).__enter__()
    with pytest.raises(InputError, match="another process"):
        run(QUICK, copied)
    left = (copied / "lock").read_bytes()
    owner.__exit__(None, None, None)
    (copied / "lock").write_bytes(left)
    monkeypatch.setattr(lock, "_SILENT_SECONDS", 0.3)
    assert run(QUICK, copied).result.converged


def test_an_owner_that_was_taken_for_dead_commits_no_more(copied):
    def take_over(result):
        (copied / "lock").write_bytes(b"node7 1 0")

    before = (copied / "manifest.json").read_bytes()
    with pytest.raises(RunError, match="taken over"):
        run(changed(QUICK, stop__relative_error=0.1), copied, progress=take_over)
    assert ((copied / "manifest.json").read_bytes(), (copied / "lock").read_bytes()[:5]) == (before, b"node7")


@pytest.mark.parametrize("method", ["retis", long("ffs")])
def test_kills_at_random_instants_lose_nothing(method):
    script = Path(__file__).parents[2] / "benchmarks/survival.py"
    done = subprocess.run([sys.executable, script, "3", method], capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stdout.count("| yes |")) == (0, 1), done.stdout + done.stderr
    assert f"| {method} | 0" not in done.stdout


def committed_steps(directory):
    try:
        return json.loads((directory / "manifest.json").read_text())["md_steps"]
    except FileNotFoundError:
        return 0


def interrupted(arguments, directory, number):
    """Start the command, wait until it has committed something new, and send the signal a little later."""
    before = committed_steps(directory)
    process = subprocess.Popen(command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while committed_steps(directory) == before:
        assert process.poll() is None, "the run ended before it could be interrupted"
        time.sleep(0.02)
    time.sleep(0.1)
    process.send_signal(number)
    return process.wait(60)


@pytest.mark.long
def test_a_run_that_is_stopped_and_killed_ends_as_if_it_had_not_been(tmp_path):
    tables = changed(WELL, stop__relative_error=0.07)
    (tmp_path / "run.toml").write_text(tomlkit.dumps(tables))
    out = tmp_path / "out"
    arguments = ["run", tmp_path / "run.toml", "--out", out, "--platform", "compiled"]
    whole = run(tables, tmp_path / "whole")

    assert interrupted([*arguments, "--workers", 2], out, signal.SIGTERM) == 128 + signal.SIGTERM
    assert Run(out).result["stop_reason"] == "signal"
    assert interrupted([*arguments, "--workers", 1], out, signal.SIGINT) == 128 + signal.SIGINT
    assert interrupted([*arguments, "--workers", 1], out, signal.SIGKILL) == -signal.SIGKILL
    assert cli("status", out).returncode == 0
    assert cli(*arguments).returncode == 0
    assert findings(Run(out)) == findings(whole)
    assert np.array_equal(Run(out).records("moves"), whole.records("moves"))


def test_the_wall_time_counts_for_each_invocation(tmp_path):
    tables = changed(WELL, stop={"wall_time": "2 s"})
    first, second = (run(tables, tmp_path, "Reference").result for _ in range(2))
    assert first["stop_reason"] == second["stop_reason"] == "wall_time"
    assert second["md_steps"] > first["md_steps"] > 0
    assert second["wall_seconds"] >= 4


@pytest.mark.long
def test_a_script_needs_no_main_guard(tmp_path):
    tables = changed(WELL, stop={"md_steps": 1e5})
    call = f"openmm_rare.Study.from_settings(**{tables}).run('out', platform='Reference', workers=2)"
    (tmp_path / "script.py").write_text(f"import openmm_rare\nprint('once')\n{call}")
    script = [sys.executable, "-W", "ignore:No rate yet", "script.py"]
    done = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")


def test_ctrl_c_while_the_workers_are_starting_is_a_clean_stop(tmp_path):
    arguments = command("run", "dimer-high-tis", "--out", tmp_path / "out", "--platform", "CPU", "--workers", 2)
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, start_new_session=True)
    while not (tmp_path / "out/result.json").exists():
        assert process.poll() is None
        time.sleep(0.02)
    time.sleep(0.15)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 128 + signal.SIGINT


def test_blanks_count_between_the_words_of_a_selection(tmp_path):
    def resume(selection):
        changes = {"variables.size": f"distance('{selection}', 'index 20')", "stop.md_steps": 1, "output.report": False}
        Study.from_file("alanine-tis", changes).run(tmp_path, platform="Reference", workers=1, copies=1)

    resume("index 1 2")
    resume("index  1\n 2 ")
    with pytest.raises(InputError, match=r"variables\.size: this differs"):
        resume("index 12")
