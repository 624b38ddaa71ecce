"""What `doctor` finds of platforms, GPUs and cores, with stand-ins for the GPUs."""

import copy
import functools
import os
import pkgutil
import subprocess
import sys
from types import SimpleNamespace

import openmm as mm
import pytest
from support import need

from openmm_rare import InputError
from openmm_rare._doctor import cores, isolation, platforms, specimens, survey, trial
from openmm_rare._doctor.findings import Level
from openmm_rare._engines.base import Snapshot
from openmm_rare._engines.openmm import allocation, remedies
from openmm_rare._engines.openmm.context import Device, DeviceError

LOADING = "Error loading library /env/lib/plugins/libOpenMM{}.so: {}: cannot open shared object file"
NO_DRIVER, NO_TOOLKIT = LOADING.format("CUDA", "libcuda.so.1"), LOADING.format("CUDA", "libnvrtc.so.12")
NO_ROCM = LOADING.format("HIP", "libhiprtc.so.6")
model = functools.cache(specimens.model)


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node whose GPUs are the Reference platform. `gpus` has, for each of a platform's, what it does to a System."""
    node = SimpleNamespace(gpus={}, failures=[], driver=None, on_host=False)
    context = Device.context

    def on_reference(device, system, integrator):
        if device.is_gpu:
            node.gpus[device.platform][device.local_rank](system := copy.deepcopy(system))
        return context(Device("Reference"), system, integrator)

    def name(device):
        return f"GPU number {device.local_rank}"

    for variable in allocation._GPU_VARIABLES:
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(platforms, "isolated", lambda function, *given: pkgutil.resolve_name(function)(*given))
    monkeypatch.setattr(allocation, "present_gpu", lambda: None)
    monkeypatch.setattr(allocation, "installed_platforms", lambda: ["Reference", *node.gpus])
    monkeypatch.setattr(mm.Platform, "getPluginLoadFailures", lambda: node.failures)
    monkeypatch.setattr(remedies, "_AMD_DRIVER", tmp_path / "kfd")
    monkeypatch.setattr(survey, "COMPILED", "Reference")
    monkeypatch.setattr(survey, "driver_cuda_version", lambda: node.driver)
    monkeypatch.setattr(survey, "find_gpus", lambda platform: node.gpus[platform])
    monkeypatch.setattr(survey, "opencl_is_on_the_host", lambda: node.on_host)
    monkeypatch.setattr(specimens, "protein", model)
    monkeypatch.setattr(specimens, "model", model)
    monkeypatch.setattr(trial, "_device_name", name)
    monkeypatch.setattr(trial, "_TIMING_SECONDS", 0)
    monkeypatch.setattr(Device, "context", on_reference)
    return node


def sound(system):
    pass


def adding(energy):
    """A GPU on which one atom has a term too many."""

    def add(system):
        force = mm.CustomExternalForce(energy)
        force.addParticle(5)
        system.addForce(force)

    return add


def frozen(system):
    for atom in range(system.getNumParticles()):
        system.setParticleMass(atom, 0)


def refusing(text):
    def refuse(system):
        raise DeviceError(text)

    return refuse


def at(level, findings):
    return {one.subject: f"{one.text} -> {one.remedy}" for one in findings if one.level is level}


def faults(platform="auto"):
    return at(Level.FAULT, platforms.examine_platforms(platform))


def test_a_sound_node_has_each_gpu_tested_and_nothing_to_change(node, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    node.gpus, node.failures = {"CUDA": [sound, sound], "OpenCL": [sound, sound]}, [NO_ROCM]
    findings = list(platforms.examine_platforms("auto"))
    assert {finding.level for finding in findings} == {Level.FINE}
    fine = at(Level.FINE, findings)
    assert list(fine) == ["OpenMM", "Reference", "CUDA 0", "CUDA 1", "OpenCL 0", "OpenCL 1", "HIP", "GPUs"]
    assert fine["CUDA 1"].startswith("GPU number 1, 27 atoms: ")
    assert fine["GPUs"].startswith("2 ")


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (adding("x"), "its forces are not"),
        (adding("1"), "its energy is not"),
        (adding("sqrt(-1 - x^2)"), "forces nan"),
        (lambda system: system.addForce(mm.AndersenThermostat(120, 100)), "it does not retrace"),
        (frozen, "it does not retrace"),
    ],
)
def test_the_one_gpu_that_is_wrong_is_named(node, monkeypatch, flaw, words):
    monkeypatch.setenv("SLURM_JOB_GPUS", "0,1,2")
    node.gpus = {"CUDA": [sound, flaw, sound]}
    found = faults("cuda")
    assert list(found) == ["CUDA 1", "GPUs"]
    assert words in found["CUDA 1"]
    assert "has 3 (SLURM_JOB_GPUS=0,1,2), and OpenMM can use 2" in found["GPUs"]


@pytest.mark.parametrize(
    ("failures", "refusal", "driver", "words"),
    [
        ([NO_ROCM, NO_DRIVER], None, None, "driver is missing"),
        ([NO_TOOLKIT], None, (13, 0), 'pip install "openmm[cuda13]>=8.4" "nvidia-cuda-nvrtc==13.0.*"'),
        ([], None, (12, 4), '"openmm[cuda12]>=8.3.1" "nvidia-cuda-nvrtc-cu12==12.4.*", or conda'),
        ([], None, (11, 8), 'CUDA 11.8: conda install -c conda-forge "cuda-version<=11.8"'),
        ([NO_ROCM], "CUDA_ERROR_UNSUPPORTED_PTX_VERSION (222)", (12, 2), "newer than the driver. Install"),
        ([], "nvrtc: error: invalid value for --gpu-architecture (-arch)", (13, 0), "V100"),
        ([], "The requested CUDA device could not be loaded", (12, 9), "Another process"),
        ([], "Error initializing CUDA: CUDA_ERROR_NO_DEVICE (100)", (12, 9), "Check CUDA_VISIBLE_DEVICES"),
    ],
)
def test_a_gpu_that_cannot_be_used_gets_its_own_remedy(node, monkeypatch, failures, refusal, driver, words):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    node.failures, node.driver, node.gpus = failures, driver, {"CUDA": [refusing(refusal)]} if refusal else {}
    found = faults()
    assert "can use none" in found.pop("GPUs")
    assert found
    assert all(words in text for text in found.values())
    assert all(any(cause in text for text in found.values()) for cause in [*failures, refusal or ""])
    assert faults("Reference") == {}


def test_an_amd_node_is_not_sent_to_cuda(node, monkeypatch):
    monkeypatch.setenv("ROCR_VISIBLE_DEVICES", "0")
    remedies._AMD_DRIVER.touch()
    node.failures = [NO_DRIVER, NO_ROCM]
    assert "openmm[hip6]" in faults()["HIP"]


def test_without_a_gpu_only_a_broken_or_a_named_platform_is_a_fault(node):
    node.failures = [NO_DRIVER, NO_ROCM]
    assert faults() == {}
    assert list(faults("CUDA")) == ["CUDA"]
    node.failures = [NO_TOOLKIT, NO_ROCM]
    assert list(faults()) == ["CUDA"]
    node.failures, node.gpus = [], {"CUDA": [refusing("CUDA_ERROR_NO_DEVICE (100)")]}
    assert faults() == {}
    assert "openmm[hip6]" in faults("HIP")["HIP"]
    assert "no such platform" in faults("CPU")["CPU"]
    with pytest.raises(InputError, match="no platform 'gpu'"):
        faults("gpu")


@pytest.mark.parametrize(
    ("gpus", "level", "subject"),
    [
        ({"OpenCL": [sound]}, Level.NOTE, "CUDA"),
        ({"CUDA": [sound], "OpenCL": [refusing("No compatible OpenCL device")]}, Level.NOTE, "OpenCL"),
        ({"CUDA": [refusing("UNSUPPORTED_PTX_VERSION")], "OpenCL": [sound]}, Level.FAULT, "CUDA"),
    ],
)
def test_beside_a_working_platform_a_failure_matters_if_a_run_would_meet_it_first(
    node, monkeypatch, gpus, level, subject
):
    node.gpus, node.driver = gpus, (12, 9)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    found = [(one.level, one.subject) for one in platforms.examine_platforms("auto") if one.level is not Level.FINE]
    assert found == [(level, subject)]


def test_opencl_on_a_cpu_is_tested_only_by_name_and_is_no_gpu(node, monkeypatch):
    node.gpus, node.on_host = {"OpenCL": [adding("x")]}, True
    assert faults() == {}
    assert list(faults("OpenCL")) == ["OpenCL"]
    node.gpus = {"OpenCL": [sound]}
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    assert list(faults("OpenCL")) == ["GPUs"]


@pytest.mark.parametrize(("version", "noted"), [("8.5.2", ["CPU"]), ("8.6", []), ("8.10", [])])
def test_an_old_cpu_platform_gets_a_note(node, monkeypatch, version, noted):
    monkeypatch.setattr(allocation, "installed_platforms", lambda: ["CPU"])
    monkeypatch.setattr(mm, "__version__", version)
    assert list(at(Level.NOTE, platforms.examine_platforms("CPU"))) == noted


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (("ctypes:string_at", 0), "the test crashed (Segmentation fault"),
        (("time:sleep", 600), "the test gave no answer"),
        (("os:_exit", 0), "the test ended with status 0"),
        (("math:sqrt", -1), "the test failed with ValueError"),
    ],
)
def test_a_gpu_that_crashes_or_hangs_is_a_finding_and_the_next_is_tested(node, monkeypatch, call, words):
    in_process = platforms.isolated

    def isolated(function, *given):
        return isolation.isolated(*call) if given[1:3] == ("CUDA", 0) else in_process(function, *given)

    node.gpus = {"CUDA": [sound, sound]}
    monkeypatch.setattr(platforms, "isolated", isolated)
    monkeypatch.setattr(isolation, "_SECONDS", 0.5 if "no answer" in words else 120)
    findings = list(platforms.examine_platforms("CUDA"))
    assert words in at(Level.FAULT, findings)["CUDA 0"]
    assert "CUDA 1" in at(Level.FINE, findings)


def test_what_a_driver_prints_does_not_spoil_the_answer():
    assert isolation.isolated("os:write", 1, b"a driver's banner") == 17


@pytest.mark.parametrize(
    ("given", "gpus", "threads", "expected"),
    [
        (4, 4, None, []),
        (1, 4, None, [(Level.FAULT, "cores")]),
        (4, 0, "4", []),
        (4, 1, "64", [(Level.FAULT, "threads")]),
        (4, 1, "all", [(Level.FAULT, "threads")]),
        (4, 2, "4", [(Level.NOTE, "threads")]),
    ],
)
def test_cores_must_suffice_for_the_gpus_and_the_threads(monkeypatch, given, gpus, threads, expected):
    monkeypatch.setattr(allocation, "cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", str(given))
    monkeypatch.delenv("NCPUS", raising=False)
    monkeypatch.delenv("OPENMM_CPU_THREADS", raising=False)
    if threads:
        monkeypatch.setenv("OPENMM_CPU_THREADS", threads)
    assert [(one.level, one.subject) for one in cores.examine_cores(gpus) if one.level is not Level.FINE] == expected


def test_the_command_outlives_a_driver_that_crashes_as_openmm_loads_its_plugins(tmp_path):
    (tmp_path / "openmm.py").write_text(
        "import ctypes, os, sys\n"
        "if 'OPENMM_PLUGIN_DIR' not in os.environ: ctypes.string_at(0)\n"
        "sys.path.remove(os.path.dirname(__file__)); del sys.modules['openmm']; import openmm\n"
    )
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from openmm_rare._cli.commands import main; main()"
    environment = {name: value for name, value in os.environ.items() if name != "OPENMM_PLUGIN_DIR"}
    words = [sys.executable, "-c", script, "doctor", tmp_path / "run"]
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    findings, remedies = done.stdout.split("\nChange:\n")
    assert (done.returncode, done.stderr) == (1, "")
    assert findings.startswith("FAULT  OpenMM          loading it and the GPUs' drivers crashed")
    assert "NetCDF-4" in findings
    assert remedies.startswith("- OpenMM: ")


def test_the_protein_passes_on_the_cpu_platform_unless_reversal_is_plain_negation(monkeypatch):
    protein = specimens.protein()
    monkeypatch.setattr(trial, "_FRAMES", 1)
    monkeypatch.setattr(trial, "_frame_seconds", lambda *_: 1.0)
    assert platforms._judged("CPU", trial.try_device(protein, "CPU", None, 1), "").level is Level.FINE
    monkeypatch.setattr(Snapshot, "reversed", lambda one: one._replace(velocities=-one.velocities))
    assert platforms._judged("CPU", trial.try_device(protein, "CPU", None, 1), "").text.startswith(
        "it does not retrace"
    )


@pytest.mark.long
@pytest.mark.parametrize("platform", ["compiled", "OpenCL", "CUDA", "HIP"])
def test_real_platforms_pass(platform):
    need(platform)
    findings = [one for one in platforms.examine_platforms(platform) if one.subject.startswith(platform)]
    assert findings
    assert all(one.level is Level.FINE and "ms a step" in one.text for one in findings)
