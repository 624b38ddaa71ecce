"""What every engine must do, on every platform that is here."""

import functools

import molecules
import numpy as np
import openmm as mm
import pytest
from support import LANGEVIN, WELL, Rig, changed, positions_of

from openmm_rare import InputError, Study
from openmm_rare._engines.base import Ending, Propagate, Snapshot, Until
from openmm_rare._frames.layout import ORDER, STATE, lambda_max_of, phase_space
from openmm_rare._paths.path import Path

GPUS = ["OpenCL", "CUDA", "HIP"]
ENGINES = [("compiled", 12), ("Reference", 1), ("Reference", 6), ("CPU", 1), ("CPU", 6), *((name, 6) for name in GPUS)]
every_engine = pytest.mark.parametrize(("platform", "copies"), ENGINES)
NEVER = Until(0)


def tolerance(platform):
    """The CPU platform and the GPUs compute forces in single precision."""
    return 1e-9 if platform in ("compiled", "Reference") else 1e-4


@functools.cache
def study(name):
    if name == "mixture":
        simulation = molecules.mixture(mm.VerletIntegrator(0.002))
        return Study.from_simulation(
            simulation, dynamics={"temperature": "300 K", "steps_per_frame": 3}, **molecules.STATES
        )
    if name == "dimer-3d":
        return Study.from_file(
            "dimer-high-tis", {"system.dimensions": 3, "system.particles": 27, "system.density": 0.3}
        )
    return Study.from_file(name)


def by_velocity_verlet(rig, start, frames):
    """Positions and on-step velocities from a loop that shares only OpenMM's forces with the engines."""
    physics = rig.physics
    context = mm.Context(physics.system, mm.VerletIntegrator(1), mm.Platform.getPlatformByName("Reference"))

    def acceleration(x):
        context.setPositions(np.pad(x, ((0, 0), (0, 3 - physics.dimensions))))
        return context.getState(forces=True).getForces(asNumpy=True)._value[:, : physics.dimensions] / physics.masses

    (x, v), dt, found = start[:2], physics.dynamics.timestep, []
    for _ in range(frames):
        for _ in range(physics.dynamics.steps_per_frame):
            v = v + dt / 2 * acceleration(x)
            x = x + dt * v
            v = v + dt / 2 * acceleration(x)
        found.append((x, v))
    return np.array(found)


@every_engine
@pytest.mark.parametrize("name", ["dimer-high-tis", "dimer-low-tis", "dimer-3d", "mixture"])
def test_nve_trajectories_are_those_of_velocity_verlet(name, platform, copies):
    rig = Rig(study(name), platform, copies)
    lengths = [60, 7, 41, 1, 33, 50, 18, 25, 9]  # more than there are lanes, so that lanes are refilled
    starts = [rig.thermal() for _ in lengths]
    segments = rig.segments(*(Propagate(start, NEVER, n, 0.5) for start, n in zip(starts, lengths, strict=True)))
    for start, length, segment in zip(starts, lengths, segments, strict=True):
        expected = by_velocity_verlet(rig, start, length)
        assert (segment.length, segment.ending) == (length, Ending.LIMIT)
        assert positions_of(Path.of(segment)) == pytest.approx(expected[:, 0], abs=tolerance(platform))
        last, _ = rig.engine.probe.inspect(Path.of(segment).snapshot(-1))
        assert last.velocities == pytest.approx(expected[-1, 1], abs=30 * tolerance(platform))
        assert segment.frames[:, ORDER] == pytest.approx(
            rig.physics.classifier.read_many(*expected.swapaxes(0, 1))[0], abs=1e-3
        )


def out_and_back(rig, turn):
    start = rig.thermal()
    (out,) = rig.segments(Propagate(start, NEVER, 200, 0.5))
    (back,) = rig.segments(turn(Path.of(out).snapshot(-1)))
    return np.abs(positions_of(Path.of(back))[-1] - start.positions).max()


def backward(snapshot):
    return Propagate(snapshot, NEVER, 200, 0.5, backward=True)


def negated(snapshot):
    return Propagate(snapshot._replace(velocities=-snapshot.velocities), NEVER, 200, 0.5)


@every_engine
def test_reversal_retraces_the_path(platform, copies):
    assert out_and_back(Rig(study("dimer-high-tis"), platform, copies), backward) < tolerance(platform)


@pytest.mark.parametrize("platform", ["Reference", "CPU", *GPUS])
@pytest.mark.parametrize(("constrained", "site"), [(False, False), (True, False), (True, True)])
def test_reversal_retraces_a_molecule_where_negating_velocities_does_not(platform, constrained, site):
    simulation = molecules.chain(mm.VerletIntegrator(0.002), constrained, site)
    rig = Rig(Study.from_simulation(simulation, dynamics={"temperature": "500 K"}, **molecules.STATES), platform)
    assert out_and_back(rig, backward) < (1e-7 if platform in ("Reference", "CPU") else 1e-4)
    assert out_and_back(rig, negated) > 5e-4


@every_engine
@pytest.mark.parametrize("steps_per_frame", [1, 3])
@pytest.mark.parametrize("backward", [False, True])
def test_variables_see_the_on_step_velocity_in_true_time(platform, copies, steps_per_frame, backward):
    """Steps so long that the half-step velocity would be 10% of the amplitude off."""
    tables = changed(
        WELL,
        system={"potential": "2*x^2", "start": [-1.0]},
        dynamics={"kind": "nve", "timestep": 0.1, "energy": 3, "steps_per_frame": steps_per_frame},
        sampling__order="ddt(x)",
    )
    rig = Rig(Study.from_settings(**tables), platform, copies)
    start = rig.thermal()
    expected = by_velocity_verlet(rig, start.reversed() if backward else start, 30)[:, 1, 0, 0]
    segments = rig.segments(*[Propagate(start, NEVER, 30, 0.5, backward)] * 2)
    assert segments[1].frames[:, ORDER] == pytest.approx(-expected if backward else expected, abs=1e-4)


def test_on_step_velocities_obey_constraints():
    tables = molecules.STATES | {"sampling": {"order": "ddt(distance(0, 1))"}}
    simulation = molecules.chain(mm.VerletIntegrator(0.002))
    rig = Rig(Study.from_simulation(simulation, dynamics={"temperature": "500 K"}, **tables), "Reference")
    start = rig.thermal()
    (segment,) = rig.segments(Propagate(start, NEVER, 100, 0.5))
    assert np.abs(segment.frames[:, ORDER]).max() < 1e-5
    assert out_and_back(rig, backward) < 1e-7


@every_engine
def test_segments_end_at_the_first_frame_that_meets_their_rule(platform, copies):
    rig = Rig(Study.from_settings(**changed(WELL, dynamics__temperature=0.6)), platform, copies)
    start = Snapshot(np.zeros((1, 1)), np.zeros((1, 1)))
    rules = [Until(0b110), Until(0b100, below=-0.3), Until(0b010, above=0.4), Until(0b001)] * 5
    segments = rig.segments(*(Propagate(start, rule, 10**5, rig.random.random()) for rule in rules))
    for rule, segment in zip(rules, segments, strict=True):
        holds = [rule.holds(order, int(state)) for order, state in segment.frames[:, [ORDER, STATE]]]
        assert holds == [False] * (segment.length - 1) + [True]
        assert (segment.ending, segment.end) == (Ending.STOPPED, segment.frames[-1, STATE])
        assert segment.lambda_max == lambda_max_of(segment.frames)
    assert len({segment.frames[0, ORDER] for segment in segments}) == len(segments), "trials share their noise"


@every_engine
def test_keeping_the_last_frame_only(platform, copies):
    rig = Rig(study("dimer-high-tis"), platform, copies)
    start, length = rig.thermal(), 1400 if platform == "compiled" else 40  # longer than the engine's buffers
    whole, last = rig.segments(*(Propagate(start, NEVER, length, 0.5, keep_all=keep) for keep in (True, False)))
    assert (len(whole.frames), len(last.frames), last.length) == (length, 1, length)
    assert last.frames[0] == pytest.approx(whole.frames[-1], abs=30 * tolerance(platform))
    assert last.lambda_max == pytest.approx(whole.lambda_max, abs=1e-4)


@every_engine
@pytest.mark.parametrize("kind", ["langevin", "brownian"])
@pytest.mark.parametrize("source", ["potential", "drift"])
def test_noise_gives_the_right_variance_and_relaxation(platform, copies, kind, source):
    """Both are known exactly for one step of a harmonic well, so any slip in mass, friction or kT shows."""
    mass, stiffness, kT, friction, dt = 2.0, 3.0, 0.7, 1.5, 0.2
    field = {"potential": "1.5*(x^2 + y^2)"} if source == "potential" else {"drift": ["-3*x", "-k*y; k = 3"]}
    tables = changed(
        WELL,
        system=field | {"start": [-1.0, 0.0], "mass": mass},
        dynamics={"kind": kind, "timestep": dt, "temperature": kT, "friction": friction},
        sampling={"method": "direct"},
    )
    rig = Rig(Study.from_settings(**tables), platform, copies)
    segments = rig.segments(*(Propagate(rig.thermal(), NEVER, 400, rig.random.random()) for _ in range(24)))
    x = np.array([phase_space(segment.frames, 2)[50:, 0, 0] for segment in segments])
    if kind == "brownian":
        decay = 1 - stiffness * dt / (mass * friction)
        variance = 2 * kT * dt / (mass * friction) / (1 - decay**2)
        mean_square_step = 2 * variance * (1 - decay)
    else:
        variance, mean_square_step = kT / stiffness, dt**2 * kT / mass * (1 + np.exp(-friction * dt)) / 2
    for samples, expected in ((x**2, variance), (np.diff(x, axis=1) ** 2, mean_square_step)):
        means = samples.mean(axis=1).ravel()
        assert abs(means.mean() - expected) < 4 * means.std(ddof=1) / np.sqrt(len(means))


@every_engine
def test_a_planar_system_stays_planar_under_a_thermostat(platform, copies):
    overrides = {f"dynamics.{key}": value for key, value in (LANGEVIN | {"timestep": 0.002, "friction": 20}).items()}
    rig = Rig(Study.from_file("dimer-high-tis", overrides | {"dynamics.temperature": 1.0}), platform, copies)
    segments = rig.segments(*(Propagate(rig.thermal(), NEVER, 400, rig.random.random()) for _ in range(3)))
    # Discs that slipped past each other along z would overlap in the plane, at a huge energy.
    assert max(rig.energy(Path.of(segment).snapshot(-1)) for segment in segments) < 70


@every_engine
def test_one_exploding_copy_leaves_the_others_alone(platform, copies):
    rig = Rig(study("dimer-high-tis"), platform, copies)
    good = rig.thermal()
    wild = good.velocities.copy()
    wild[5] = np.inf
    starts = [good, Snapshot(good.positions, wild, -1), good, good]
    segments = rig.segments(*(Propagate(start, NEVER, 30, 0.5) for start in starts))
    assert [segment.ending for segment in segments] == [Ending.LIMIT, Ending.BROKEN, Ending.LIMIT, Ending.LIMIT]
    expected = by_velocity_verlet(rig, good, 30)[:, 0]
    for segment in (segments[0], segments[3], *rig.segments(Propagate(good, NEVER, 30, 0.5))):
        assert positions_of(Path.of(segment)) == pytest.approx(expected, abs=tolerance(platform))


@pytest.mark.parametrize(("platform", "copies"), ENGINES[:3])
def test_overlapping_states_are_reported(platform, copies, monkeypatch):
    with monkeypatch.context() as unseen:
        unseen.setattr("openmm_rare._config.sampling.examine_states", lambda *_: [])
        rig = Rig(Study.from_settings(**changed(WELL, states__B="-0.95 < x")), platform, copies)
    with pytest.raises(InputError, match="two of the states"):
        rig.segments(Propagate(rig.thermal(), NEVER, 10**4, 0.5))


def test_a_seed_gives_its_noise_after_an_odd_number_of_deviates():
    """OpenMM 8.2 keeps the spare one of a pair."""
    ends = []
    for _ in range(3):
        rig = Rig(
            Study.from_simulation(molecules.chain(mm.LangevinMiddleIntegrator(300, 5, 0.002)), **molecules.STATES),
            "Reference",
            1,
        )
        ends.append(rig.segments(Propagate(rig.thermal(), NEVER, 3, 0.5))[0].frames.tolist())
        system, odd = mm.System(), mm.BrownianIntegrator(300, 1, 1)
        system.addParticle(1)
        context = mm.Context(system, odd, mm.Platform.getPlatformByName("Reference"))
        context.setPositions([[0, 0, 0]])
        odd.step(len(ends))
    assert ends[0] == ends[1] == ends[2]
