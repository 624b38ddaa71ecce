"""A user's own move: alone, in the test of detailed balance, and in whole runs. Only public names are used."""

import json
import subprocess
import sys

import numpy as np
import openmm as mm
import pytest
from openmm import app
from support import WELL, WELL_RATE, assert_agrees, changed, long, run

from openmm_rare import InputError, Run, RunError, Study, particle_in_potential
from openmm_rare.ensembles import LAMBDA_A, FixedLengthEnsemble, MinusEnsemble, TisEnsemble
from openmm_rare.moves import (
    MoveRunner,
    Outcome,
    Path,
    Propagate,
    Snapshot,
    Trial,
    WeightedShooting,
    shoot,
    shoot_from,
    shoot_one_way,
)
from openmm_rare.testing import check_detailed_balance

RULE = """
import numpy as np
from openmm_rare.moves import WeightedShooting

near_the_top = WeightedShooting(lambda path: np.exp(4 * (path.order() - path.lambda_max)))
"""
QUICK = changed(WELL, sampling__search=False, stop={"relative_error": 0.3}, output={"paths": 0, "frames": 0})


def near_the_top(path):
    return np.exp(4 * (path.order() - path.lambda_max))


def without_the_length_factor(path, ensemble, context, random):
    frame = int(random.choice(ensemble.shooting_points(path)))
    return (yield from shoot_from(context.kick(path.snapshot(frame), random), frame, ensemble, context, random))


def with_hot_velocities(path, ensemble, context, random):
    points = ensemble.shooting_points(path)
    old = path.snapshot(frame := int(random.choice(points)))
    velocities = random.normal(size=old.velocities.shape) * np.sqrt(1.3 * context.kT / context.masses)
    trial = yield from shoot_from(context.with_velocities(old, velocities), frame, ensemble, context, random)
    if trial.path is not None and random.random() * len(ensemble.shooting_points(trial.path)) > len(points):
        return Trial(Outcome.WEIGHT)
    return trial


def displacing(path, ensemble, context, random):
    points = ensemble.shooting_points(path)
    old = context.on_step(path.snapshot(int(random.choice(points))))
    point = Snapshot(random.normal(old.positions, 0.1), old.velocities)
    frame, gain = (
        context.frame(point),
        context.potential_energy(old.positions) - context.potential_energy(point.positions),
    )
    if random.random() > np.exp(gain / context.kT) or ensemble.until.holds(frame.order()[0], frame.state()[0]):
        return Trial(Outcome.WEIGHT)
    past = yield Propagate(point, ensemble.until, ensemble.max_frames, random.random(), backward=True)
    future = yield Propagate(point, ensemble.until, ensemble.max_frames, random.random())
    new = Path.of(past, backward=True) + frame + Path.of(future)
    if ensemble.holds(new) and random.random() * len(ensemble.shooting_points(new)) < len(points):
        return Trial(Outcome.ACCEPTED, path=new)
    return Trial(Outcome.WEIGHT)


def always_rejected(path, ensemble, context, random):
    return Trial(Outcome.WEIGHT)


@pytest.mark.parametrize(
    ("move", "system"),
    [
        (shoot, "langevin"),
        (shoot, "nve"),
        (shoot, "andersen"),
        (shoot_one_way, "brownian"),
        (displacing, "langevin"),
        (WeightedShooting(near_the_top), "langevin"),
        (WeightedShooting(near_the_top), "nve"),
    ],
)
def test_a_right_move_keeps_detailed_balance(move, system):
    shifts = check_detailed_balance(move, system, paths=2000, moves=4, platform="compiled")
    assert len(shifts) == 12
    assert np.std(list(shifts.values())) > 0.2


@pytest.mark.parametrize("system", ["langevin", long("nve")])
@pytest.mark.parametrize("move", [without_the_length_factor, with_hot_velocities])
def test_a_wrong_move_is_caught(move, system):
    with pytest.raises(AssertionError, match="does not keep detailed balance"):
        check_detailed_balance(move, system, platform="compiled")


def test_a_move_that_changes_nothing_does_not_pass():
    with pytest.raises(AssertionError, match=r"too few to judge.*100% WEIGHT"):
        check_detailed_balance(always_rejected, paths=300, platform="compiled")


def test_a_kick_and_a_shot_on_a_simulation():
    model = particle_in_potential("x^4 - 2*x^2 + y^2 + z^2", [-1.0, 0.0, 0.0])
    integrator = mm.LangevinMiddleIntegrator(40, 1, 0.05)
    simulation = app.Simulation(model.topology, model.system, integrator, mm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions(model.positions)
    tables = {"variables": {"q": "x"}, "states": {"A": "q < -0.9", "B": "q > 0.9"}, "sampling": {"order": "q"}}
    runner = MoveRunner(Study.from_simulation(simulation, **tables), platform="Reference", seed=1)

    speeds = np.array([runner.kick(runner.start).velocities for _ in range(400)])
    assert speeds.var() == pytest.approx(runner.context.kT, rel=3.5 * np.sqrt(2 / speeds.size))

    ensemble = TisEnsemble(runner.classifier, -0.7)
    path = runner.first_path(ensemble)
    trials = [runner.play(shoot, path, ensemble) for _ in range(30)]
    accepted = [trial for trial in trials if trial.outcome is Outcome.ACCEPTED]
    assert 0 < len(accepted) < len(trials)
    for trial in accepted:
        assert trial.frames == trial.path.length - 1
        assert trial.path.lambda_max >= -0.7
        assert trial.path.positions()[trial.shooting_frame].tolist() in path.positions().tolist()


@pytest.mark.parametrize("platform", ["compiled", "Reference"])
def test_a_snapshot_goes_into_a_context_and_comes_back(platform):
    model = particle_in_potential("x^4 - 2*x^2 + y^2 + z^2", [-0.6, 0.3, 0.0])
    simulation = app.Simulation(model.topology, model.system, mm.VerletIntegrator(0.05), mm.Platform.getPlatform(0))
    simulation.context.setPositions(model.positions)
    tables = {
        "states": WELL["states"],
        "sampling": {"order": "x"},
        "dynamics": {"energy": "0.5 kJ/mol", "steps_per_frame": 1},
    }
    runner = MoveRunner(Study.from_simulation(simulation, **tables), platform=platform, seed=1)
    point = runner.kick(runner.start)
    runner.load(point, simulation.context)
    assert runner.snapshot_of(simulation.context).velocities == pytest.approx(point.velocities)

    ensemble = TisEnsemble(runner.classifier, -0.8)
    path = runner.first_path(ensemble)
    runner.load(path.snapshot(1), simulation.context)
    simulation.step(3)
    there, here = runner.context.on_step(path.snapshot(4)), runner.snapshot_of(simulation.context)
    assert here.positions == pytest.approx(there.positions)
    assert here.velocities == pytest.approx(there.velocities)
    with pytest.raises(InputError, match="not a Simulation"):
        runner.load(point, simulation)


@pytest.fixture(scope="module")
def runner():
    return MoveRunner(Study.from_settings(**WELL), platform="compiled", seed=1)


def divides_by_zero(path, ensemble, context, random):
    yield Propagate(path.snapshot(1), ensemble.until, 5, random.random())
    return 1 / 0


def forgets_from(path, ensemble, context, random):
    return (yield shoot(path, ensemble, context, random))


def asks_for(**changes):
    def move(path, ensemble, context, random):
        segment = yield Propagate(path.snapshot(1), ensemble.until, 5, random.random())._replace(**changes)
        return path + (Path.of(segment) if changes else segment)

    return move


@pytest.mark.parametrize(
    ("move", "complaint"),
    [
        (asks_for(start=Snapshot(np.zeros((1, 3)), np.zeros((1, 3)))), r"py, line \d+\).*arrays of shape \(1, 1\)"),
        (asks_for(start=np.zeros((1, 1))), "Give a Snapshot"),
        (asks_for(until=0.5), "Give an Until"),
        (asks_for(max_frames=50.5), "max_frames=50.5"),
        (asks_for(seed=0), "seed=0"),
        (asks_for(backward=True), "had backward=True, so Path.of needs that too"),
        (asks_for(), r"Use Path.of\(segment\)"),
        (divides_by_zero, r"ZeroDivisionError: division by zero \(test_own_moves.py, line \d+\)"),
        (forgets_from, "yield from"),
        (lambda path, *_: path, "returned a Path"),
        (lambda path, *_: Trial(Outcome.ACCEPTED), "must have a path"),
        (lambda path, *_: Trial(Outcome.WEIGHT, path=path), "must have a path"),
        (lambda path, *_: Trial(Outcome.ACCEPTED, path=path.cut(0, path.length - 1)), "not in the ensemble"),
        (WeightedShooting(lambda path: path.order()), "none negative"),
        (WeightedShooting(lambda path: path.order() > 5), "gives no weight"),
    ],
)
def test_a_mistake_in_a_move_is_named(runner, move, complaint):
    ensemble = TisEnsemble(runner.classifier, -0.8)
    with pytest.raises((RunError, InputError), match=complaint):
        runner.play(move, runner.first_path(ensemble), ensemble)


def test_a_move_cannot_damage_the_old_path(runner):
    def scribbles(path, *_):
        path.snapshot(1).positions[...] = 7
        return Trial(Outcome.WEIGHT)

    ensemble = TisEnsemble(runner.classifier, LAMBDA_A)
    before = (path := runner.first_path(ensemble)).positions()
    runner.play(scribbles, path, ensemble)
    assert np.array_equal(path.positions(), before)


@pytest.mark.parametrize(
    ("move", "complaint"),
    [
        ("shot", "'shoot'.*python"),
        (3, "name in quotes"),
        ({"python": "nowhere.py:move"}, "nowhere.py"),
        (near_the_top, "four arguments"),
    ],
)
def test_an_unknown_move_is_an_error(move, complaint):
    with pytest.raises(InputError, match=complaint) as caught:
        Study.from_settings(**changed(WELL, sampling__tis={"move": move}))
    assert caught.value.key == "sampling.tis.move"


@pytest.mark.parametrize("method", [long("tis"), "retis"])
def test_a_move_in_a_file_gives_the_rate_on_workers_and_across_a_resume(tmp_path, monkeypatch, small_bootstrap, method):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rule.py").write_text(RULE)
    own = {f"sampling__{method}": {"move": {"python": "rule.py:near_the_top"}, "replicas": 8}}
    tables = changed(QUICK, sampling__method=method, **own)
    assert "rule.py:near_the_top" in Study.from_settings(**tables).check()
    first = run(tables, "out", workers=2).result
    (tmp_path / "rule.py").write_text(f"{RULE}# A comment changes nothing.\n")
    done = run(changed(tables, stop={"relative_error": 0.15}), "out")
    assert done.result["md_steps"] > first["md_steps"]
    assert_agrees(done.result.rate, WELL_RATE)
    moves = done.records("moves")
    produced = moves[(moves["phase"] == 2) & (moves["ensemble"] >= 0)]
    assert not np.isin(produced["move"], [0, 7]).any(), "no built-in shots"
    assert produced["steps"][produced["move"] == 10].mean() > 10

    (tmp_path / "rule.py").write_text(RULE.replace("4 *", "5 *"))
    with pytest.raises(InputError, match=f"sampling.{method}.move"):
        run(tables, "out")


@pytest.mark.long
def test_a_move_in_a_script_runs_on_workers_and_resumes_in_another_process(tmp_path):
    tables = changed(QUICK, sampling__method="retis", stop={"md_steps": 0})
    script = f"""{RULE}
import sys
from openmm_rare import Study
tables = {tables}
tables["sampling"]["retis"], tables["stop"]["md_steps"] = {{"move": near_the_top}}, float(sys.argv[1])
Study.from_settings(**tables).run("out", platform="compiled", workers=int(sys.argv[2]))
"""
    (tmp_path / "script.py").write_text(script)
    for steps, workers in (("2e6", "2"), ("4e6", "1")):
        subprocess.run([sys.executable, "script.py", steps, workers], cwd=tmp_path, check=True)
        assert json.loads((tmp_path / "out/result.json").read_text())["md_steps"] >= float(steps)
    assert 10 in Run(tmp_path / "out").records("moves")["move"]


def test_a_move_that_is_never_accepted_gives_no_converged_rate(tmp_path, small_bootstrap):
    tables = changed(QUICK, sampling__tis={"move": always_rejected}, stop={"md_steps": 2e6, "relative_error": 0.9})
    with pytest.warns(RuntimeWarning, match="hardly ever accepted"):
        assert not run(tables, tmp_path).result.converged


def test_the_current_paths_of_a_run_can_be_shot_from(tmp_path, small_bootstrap):
    study = Study.from_settings(**changed(QUICK, sampling__method="retis"))
    done = study.run(tmp_path, platform="compiled", workers=1)
    runner = MoveRunner(study, done, platform="compiled", seed=1)
    assert list(runner.ensembles) == [*range(len(done.result["interfaces"])), "0-"]
    assert isinstance(runner.ensembles["0-"], MinusEnsemble)
    samples = done.records("samples")
    for label, ensemble in runner.ensembles.items():
        path = done.current_path(label, replica=1)
        if label != "0-":
            last = samples[(samples["replica"] == 1) & (samples["ensemble"] == label)][-1]
            assert (path.length, path.lambda_max) == (last["frames"], last["peak"])
        assert any(runner.play(shoot, path, ensemble).path for _ in range(60))
    with pytest.raises(InputError, match="no ensemble 99"):
        done.current_path(99)
    with pytest.raises(InputError, match="replicas are numbered"):
        done.current_path(0, replica=-1)


def test_a_rule_for_shooting_points_works_at_a_fixed_length(tmp_path, small_bootstrap):
    study = Study.from_settings(**changed(QUICK, sampling__method="tps", sampling__tps={"length": 200, "replicas": 2}))
    done = study.run(tmp_path, platform="compiled", workers=1)
    runner = MoveRunner(study, done, platform="compiled", seed=1)
    ensemble = runner.ensembles[0]
    assert isinstance(ensemble, FixedLengthEnsemble)
    on_the_barrier = WeightedShooting(lambda path: np.exp(-20 * path.order() ** 2))
    trials = [runner.play(on_the_barrier, done.current_path(), ensemble) for _ in range(100)]
    assert {trial.path.length for trial in trials if trial.path} == {200}


def test_frames_are_counted_as_in_a_list(runner):
    path = runner.first_path(TisEnsemble(runner.classifier, -0.6))
    assert path.cut(1, -1).order().tolist() == path.order()[1:-1].tolist()
    for outside in (
        lambda: path.snapshot(-path.length - 1),
        lambda: path.snapshot(path.length),
        lambda: path.cut(2, 2),
    ):
        with pytest.raises(IndexError):
            outside()


def test_a_run_knows_a_move_by_the_users_own_code(tmp_path):
    def tables(rule):
        return changed(QUICK, sampling__tis={"move": WeightedShooting(rule)}, stop={"md_steps": 1000})

    run(tables(near_the_top), tmp_path)
    assert run(tables(near_the_top), tmp_path).settings["sampling"]["tis"]["move"] == {"object": "WeightedShooting"}
    with pytest.raises(InputError, match="the code that it names, differs"):
        run(tables(lambda path: np.ones(path.length)), tmp_path)
