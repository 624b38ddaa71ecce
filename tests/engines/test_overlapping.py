"""The engine that lets a GPU step while the host judges: it must give the segments of the one that waits."""

import threading
from types import SimpleNamespace

import numpy as np
import openmm as mm
import pytest
from support import WELL, Rig, changed, need

from openmm_rare import InputError, Study
from openmm_rare._cv.classifier import FrameClassifier
from openmm_rare._engines.base import Ending, Propagate, Snapshot, Until
from openmm_rare._engines.choice import Setup
from openmm_rare._engines.openmm import overlapping
from openmm_rare._engines.openmm.context import Device
from openmm_rare._engines.openmm.overlapping import OverlappingEngine
from openmm_rare._engines.openmm.single import SingleEngine
from openmm_rare._frames import scratch

NVE = changed(WELL, dynamics={"kind": "nve", "timestep": 0.01, "temperature": 1, "steps_per_frame": 6})
FAST = Snapshot(np.array([[-1.0]]), np.array([[1.8]]))


@pytest.fixture(autouse=True)
def slow_judge(monkeypatch):
    monkeypatch.setattr(OverlappingEngine, "_judges_quickly", lambda engine: False)
    monkeypatch.setattr(OverlappingEngine, "_steps_while_judging", lambda engine: 2)


def rig_of(kind, tables=NVE, platform="Reference"):
    need(platform)
    rig = Rig(Study.from_settings(**tables), "Reference", 1)
    probe, rig.engine = rig.engine.probe, kind(rig.physics, Device(platform), 1, True)
    rig.engine.probe = probe  # PoCL crashes on the energy of a single particle
    return rig


@pytest.mark.parametrize("platform", ["Reference", "OpenCL", "CUDA", "HIP"])
@pytest.mark.parametrize("ahead", [0, 2, 6])
def test_segments_are_those_of_the_engine_that_waits(platform, ahead, monkeypatch):
    monkeypatch.setattr(scratch, "HELD_BYTES", 2**9)
    monkeypatch.setattr(overlapping, "TURN_SECONDS", 1e-3)
    monkeypatch.setattr(OverlappingEngine, "_judges_quickly", lambda engine: not ahead)
    monkeypatch.setattr(OverlappingEngine, "_steps_while_judging", lambda engine: ahead)
    requests = [
        Propagate(FAST, until, frames, 0.5, backward, keep_all)
        for until, frames in ((Until(1 << 2), 500), (Until(above=-0.95), 500), (Until(), 1), (Until(), 40))
        for backward, keep_all in ((False, True), (True, True), (False, False))
    ]
    found, expected = (
        rig_of(kind, platform=platform).segments(*requests) for kind in (OverlappingEngine, SingleEngine)
    )
    assert {segment.ending for segment in found} == {Ending.STOPPED, Ending.LIMIT}
    for one, other in zip(found, expected, strict=True):
        assert (one.length, one.ending, one.end, one.lambda_max) == (
            other.length,
            other.ending,
            other.end,
            other.lambda_max,
        )
        assert np.array_equal(one.frames, other.frames)


def test_the_device_steps_while_the_host_judges(monkeypatch):
    """The host will not judge a frame before the device has gone on from it."""
    rig, stepped, read = rig_of(OverlappingEngine), threading.Semaphore(0), FrameClassifier.read
    step, get_state, fetched = rig.engine._integrator.step, overlapping.get_state, []

    def stepping(steps):
        if fetched:
            stepped.release(len(fetched))
            fetched.clear()
        step(steps)

    def judging(*arguments):
        assert stepped.acquire(timeout=20)
        return read(*arguments)

    rig.engine._integrator = SimpleNamespace(step=stepping)
    monkeypatch.setattr(overlapping, "get_state", lambda *arguments: fetched.append(1) or get_state(*arguments))
    monkeypatch.setattr(FrameClassifier, "read", judging)
    (segment,) = rig.segments(Propagate(FAST, Until(1 << 2), 500, 0.5))
    assert segment.stopped and segment.length > 10


@pytest.mark.parametrize(
    ("steps", "ending", "length"), [(12, Ending.STOPPED, 2), (6, Ending.BROKEN, 2), (0, Ending.BROKEN, 1)]
)
def test_a_blow_up_counts_only_within_the_segment(steps, ending, length):
    rig, done = rig_of(OverlappingEngine), [0]
    context, step = rig.engine._context, rig.engine._integrator.step

    def failing(count):
        done[0] += count
        if done[0] > steps:
            raise mm.OpenMMException("Particle coordinate is NaN.")
        step(count)

    rig.engine._integrator = SimpleNamespace(step=failing)
    request = Propagate(FAST, Until(above=-0.85), 500, 0.5)
    first, second = rig.segments(request, request)
    assert (first.ending, first.length, len(first.frames)) == (ending, length, length)
    assert (second.ending, second.length) == (Ending.STOPPED, 2)
    assert rig.engine._context is not context


def test_the_device_runs_as_far_ahead_as_the_judging_takes(monkeypatch):
    monkeypatch.undo()
    engine = rig_of(OverlappingEngine).engine
    engine._step_seconds, engine._judging_seconds = 1.0, 0.5
    assert engine._judges_quickly()
    for engine._judging_seconds, steps in ((2.0, 3), (100.0, 6)):
        assert (engine._judges_quickly(), engine._steps_while_judging()) == (False, steps)


def test_an_error_on_the_hosts_thread_reaches_the_caller(monkeypatch):
    def overlap(*_):
        raise InputError("two states")

    rig = rig_of(OverlappingEngine)
    with monkeypatch.context() as patch:
        patch.setattr(FrameClassifier, "read", overlap)
        with pytest.raises(InputError, match="two states"):
            rig.segments(Propagate(FAST, Until(), 5, 0.5))
    rig.engine.reset(None)
    assert rig.segments(Propagate(FAST, Until(), 5, 0.5))[0].length == 5


def test_a_large_system_on_a_gpu_gets_this_engine_unless_a_state_needs_velocities():
    need("OpenCL")
    for states, kind in (
        (NVE["states"], OverlappingEngine),
        ({"A": "x < -0.9 and abs(ddt(x)) < 1", "B": "x > 0.9"}, SingleEngine),
    ):
        physics = Study.from_settings(**changed(NVE, states=states))._job.physics
        assert type(Setup("OpenCL", 1, 1).engine(physics, 1, large=True)) is kind
