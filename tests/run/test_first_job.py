"""What a first job on a cluster meets, with stand-ins for its GPUs and its file system."""

import fcntl
import os
import subprocess
import sys
from types import SimpleNamespace

import molecules
import openmm as mm
import pytest
import tomlkit
from support import WELL, changed, cli, need, run

from openmm_rare import InputError, Study
from openmm_rare._engines.openmm.context import Device, DeviceError

SHORT = changed(WELL, sampling={"method": "direct", "search": False}, stop={"md_steps": 2e4}, output={"report": False})
NO_DRIVER = "Error loading library /env/lib/plugins/libOpenMMCUDA.so: libcuda.so.1: cannot open shared object file"
NO_TOOLKIT = "Error loading library /env/lib/plugins/libOpenMMCUDA.so: libnvrtc.so.12: cannot open shared object file"


@pytest.fixture
def no_gpu(monkeypatch):
    """A machine with no GPU and no GPU platform. Failures that are appended stand for OpenMM's."""
    from openmm_rare._engines import idle_gpus
    from openmm_rare._engines.openmm import allocation

    for name in allocation._GPU_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(allocation, "present_gpu", lambda: None)
    monkeypatch.setattr(idle_gpus, "GPU_PLATFORMS", ())
    monkeypatch.setattr("openmm_rare._engines.choice.PLATFORMS", ("auto", "compiled", "Reference", "CPU"))
    monkeypatch.setattr(mm.Platform, "getPluginLoadFailures", lambda: failures)
    failures = []
    return failures


def run_molecule(out, platform="auto", **system):
    simulation = molecules.chain(mm.LangevinMiddleIntegrator(400, 5, 0.002))
    states = {"A": "distance(0, 3) < 5", "B": "distance(0, 3) > 6"}
    tables = {"states": states, "sampling": SHORT["sampling"], "stop": {"md_steps": 10}, "output": SHORT["output"]}
    return Study.from_simulation(simulation, system=system, **tables).run(out, platform=platform, workers=1, copies=1)


@pytest.mark.parametrize("system", [{}, {"minimize": True}])
def test_a_job_with_a_gpu_does_not_go_to_the_cpu_unasked(tmp_path, monkeypatch, no_gpu, system):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    no_gpu.append(NO_DRIVER)
    with pytest.raises(InputError, match=r"has a GPU \(CUDA_VISIBLE_DEVICES=0\).*libcuda\.so\.1.*cuda12.*--platform"):
        run_molecule(tmp_path, **system)
    assert not list(tmp_path.glob("*.nc"))
    assert run_molecule(tmp_path, "Reference", **system).result["device"] == "CPU"


def test_a_gpu_that_openmm_does_not_offer_stops_a_run(tmp_path):
    """OpenMM is left with its Reference platform alone, as if no plugin had loaded."""
    (tmp_path / "run.toml").write_text(tomlkit.dumps(SHORT))
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "0", "OPENMM_PLUGIN_DIR": str(tmp_path)}
    done = cli("run", tmp_path / "run.toml", "--out", tmp_path / "out", "--workers", 1, env=environment)
    assert (done.returncode, "has a GPU (CUDA_VISIBLE_DEVICES=0)" in done.stderr) == (2, True), done.stderr


def test_a_plugin_that_fails_to_load_stops_a_run_unless_there_is_just_no_driver(tmp_path, monkeypatch, no_gpu):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    no_gpu.append(NO_DRIVER)
    assert run_molecule(tmp_path / "laptop").result["md_steps"] > 0
    no_gpu.append(NO_TOOLKIT)
    with pytest.raises(InputError, match=r"a GPU platform is broken: [^;]*libnvrtc"):
        run_molecule(tmp_path / "node")


def test_a_named_platform_that_did_not_load_says_why(tmp_path, monkeypatch):
    if "CUDA" in [mm.Platform.getPlatform(index).getName() for index in range(mm.Platform.getNumPlatforms())]:
        pytest.skip("CUDA loads here")
    monkeypatch.setattr(mm.Platform, "getPluginLoadFailures", lambda: [NO_DRIVER])
    with pytest.raises(InputError, match=r"no CUDA platform: .*libcuda\.so\.1.*driver is missing"):
        run_molecule(tmp_path, "CUDA")


def test_a_platform_that_opens_no_context_stops_a_run(tmp_path, monkeypatch, no_gpu):
    def refuse(*_):
        raise DeviceError("CUDA_ERROR_UNSUPPORTED_PTX_VERSION (222)")

    monkeypatch.setattr("openmm_rare._engines.idle_gpus.GPU_PLATFORMS", ("CPU",))
    monkeypatch.setattr("openmm_rare._engines.idle_gpus.Device", lambda _: SimpleNamespace(context=refuse))
    with pytest.raises(InputError, match=r"UNSUPPORTED_PTX_VERSION.*cuda-version"):
        run_molecule(tmp_path)


def test_the_first_line_names_the_platform_and_the_device(tmp_path):
    (tmp_path / "run.toml").write_text(tomlkit.dumps(SHORT))
    done = cli("run", tmp_path / "run.toml", "--out", tmp_path / "out", "--platform", "Reference", "--workers", 1)
    first, second, *_ = done.stderr.splitlines()
    assert first == "platform Reference, on CPU"
    assert second.startswith("warning: No routes were searched for")


def test_a_gpu_gets_the_threads_of_its_job(monkeypatch):
    need("OpenCL")
    monkeypatch.delenv("OPENMM_CPU_THREADS", raising=False)
    monkeypatch.setattr(mm, "Context", lambda *_: os.environ.get("OPENMM_CPU_THREADS"))
    assert Device("OpenCL", threads=3).context(None, None) == "3"
    assert "OPENMM_CPU_THREADS" not in os.environ


def test_the_cores_of_a_job_are_those_that_slurm_gives_it(monkeypatch):
    from openmm_rare._engines.openmm import allocation

    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert allocation.job_cores() == 1


def test_files_open_where_they_cannot_be_locked(tmp_path):
    """HDF5 takes a lock that another process holds as it takes one that the file system refuses."""
    done = run(SHORT, tmp_path, "Reference")
    environment = {name: value for name, value in os.environ.items() if name != "HDF5_USE_FILE_LOCKING"}
    script = [sys.executable, "-c", f"import openmm_rare; openmm_rare.Run({str(tmp_path)!r}).records('flux')"]
    with next(done.directory.glob("records/flux-*")).open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        statuses = [
            subprocess.run(script, env=environment | own, capture_output=True).returncode
            for own in ({}, {"HDF5_USE_FILE_LOCKING": "TRUE"})
        ]
    assert statuses == [0, 1]


@pytest.mark.skipif(not hasattr(mm, "PythonForce"), reason="this OpenMM has no PythonForce")
def test_a_python_force_runs_in_workers(tmp_path):
    (tmp_path / "cv.py").write_text("def x(positions, box):\n    return positions[0, 0]\n")
    (tmp_path / "build.py").write_text(
        "import openmm as mm\nfrom openmm import app, unit\n"
        "def spring(state):\n"
        "    x = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)\n"
        "    return 50 * (x**2).sum(), -100 * x\n"
        "def make():\n"
        "    system = mm.System()\n"
        "    system.addParticle(1)\n"
        "    system.addForce(mm.PythonForce(spring))\n"
        "    integrator = mm.LangevinMiddleIntegrator(300, 5, 0.02)\n"
        "    simulation = app.Simulation(app.Topology(), system, integrator, mm.Platform.getPlatform(0))\n"
        "    simulation.context.setPositions([[0, 0, 0]])\n"
        "    return simulation\n"
    )
    tables = changed(SHORT, system={"python": f"{tmp_path}/build.py:make"}, dynamics={}, stop={"md_steps": 2000})
    tables |= {"variables": {"q": {"python": f"{tmp_path}/cv.py:x"}}, "states": {"A": "q < 0.1", "B": "q > 0.3"}}
    assert run(tables, tmp_path / "out", "Reference", workers=2).result["md_steps"] >= 2000


def test_the_result_says_when_paths_are_no_longer_kept(tmp_path):
    tables = changed(SHORT, dynamics__temperature=0.6, stop={"md_steps": 1e6}, output__gigabytes=1e-6)
    done = run(tables, tmp_path)
    assert any(f"No more paths are kept: {len(done.paths())} of the 100" in text for text in done.result.warnings)
