import math
import os
import pty
import re
import subprocess
import sys

import pytest
import tomlkit
from support import WELL, changed, cli, command

from openmm_rare import Run
from openmm_rare._config.runfile import shipped_protocols


@pytest.fixture
def file(tmp_path):
    (tmp_path / "run.toml").write_text(tomlkit.dumps(changed(WELL, stop__relative_error=0.9)))
    return tmp_path / "run.toml"


def test_run_prints_the_rate_and_status_prints_it_again(file, tmp_path):
    done = cli("run", file, "--out", tmp_path / "out", "--seed", 7, "--set", "stop.relative_error=0.2", "--workers", 1)
    result = Run(tmp_path / "out").result
    assert (done.returncode, result["seed"]) == (0, 7)
    assert result.rate.relative_error <= 0.2
    assert str(result.rate) in done.stdout
    assert "steps" in done.stderr
    assert "\x1b" not in done.stderr
    file.unlink()
    # Before 8.5, OpenMM has to open a Context to tell that an OpenCL device is a CPU, and then prints a warning.
    assert cli("status", tmp_path / "out").stdout == re.sub(r"WARNING: .* OpenCL .*\n", "", done.stdout)


@pytest.mark.long
def test_a_terminal_gets_a_progress_bar_with_the_estimate(file, tmp_path):
    ours, theirs = pty.openpty()
    arguments = command("run", file, "--out", tmp_path / "out", "--workers", 1, "--set", "stop.relative_error=0.2")
    process = subprocess.Popen(arguments, stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    try:
        while chunk := os.read(ours, 4096):
            shown += chunk
    except OSError:  # how Linux reports the end of a terminal's output
        pass
    assert process.wait() == 0
    assert b"\x1b[" in shown
    assert b"1/tau +-" in shown


def test_check_prints_the_variables_and_the_state():
    lines = [line.split() for line in cli("check", "alanine-tis").stdout.splitlines()]
    assert ["state", "A"] in lines
    values = {line[1]: float(line[2]) for line in lines if line[0] == "variable"}
    assert values["d"] == pytest.approx(math.pi - 1, abs=1e-3)  # the structure is fully extended


def test_examples_lists_and_writes_out():
    assert [line.split()[0] for line in cli("examples").stdout.splitlines()] == list(shipped_protocols())
    written = tomlkit.loads(cli("examples", "alanine-300k-tis").stdout)
    assert (written["dynamics"]["temperature"], "extends" in written) == ("300 K", False)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "dimer-hi-tis", "--out", "out"], "Did you mean 'dimer-high-tis'"),
        (["run", "run.toml", "--out", "out", "--set", "stop.error=1"], "stop.error: unknown key"),
        (["run", "run.toml", "--out", "out", "--platform", "gpu"], "no platform 'gpu'"),
        (["run", "run.toml", "--out", "out", "--workers", "0"], "workers"),
        (["status", "."], "not a run directory"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(file, arguments, words):
    done = cli(*arguments, cwd=file.parent)
    assert (done.returncode, done.stdout) == (2, "")
    assert len(done.stderr.splitlines()) == 1
    assert words in done.stderr
    assert not (file.parent / "out").exists()


def test_importing_is_silent_and_light_and_every_public_name_exists():
    script = (
        "import sys, openmm_rare, openmm_rare._cli.commands; assert 'openmm' not in sys.modules;"
        "[getattr(openmm_rare, name).__doc__.strip() for name in openmm_rare.__all__]"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
