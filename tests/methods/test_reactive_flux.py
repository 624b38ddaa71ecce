"""Reactive flux, against Kramers' formula, quadrature and exact free energies."""

from types import SimpleNamespace

import numpy as np
import openmm as mm
import pytest
from scipy import stats
from support import WELL, assert_agrees, changed, double_well, need, run

from openmm_rare import InputError, Result, Run, RunError, Study, tagged_particle
from openmm_rare._engines.choice import choose
from openmm_rare._methods.reactive_flux import constrained
from openmm_rare._methods.reactive_flux.method import ReactiveFluxState
from openmm_rare._methods.reactive_flux.placement import WindowPlacement
from openmm_rare._paths.momenta import Momenta
from openmm_rare._runner import loop
from openmm_rare._sampling.records import Phase
from openmm_rare._statistics.mbar import window_free_energies
from openmm_rare._storage.store import Store, existing_run
from openmm_rare._systems.windows import LOG_WEIGHT, Chains, UmbrellaWindows

OWN = "sampling__reactive-flux"
FLUX = changed(
    WELL,
    dynamics={"kind": "langevin", "timestep": 0.02, "temperature": 0.125, "friction": 2},
    sampling={"method": "reactive-flux", "order": "x", "reactive-flux": {"replicas": 6}},
    stop={"relative_error": 0.05},
)
# A barrier of frequency 1 that is a parabola for 6 kT down, between harmonic wells
PARABOLA = changed(
    FLUX,
    system={"potential": "-x^2/2 + max(abs(x) - 3.5, 0)^2", "start": [-7.0]},
    dynamics={"kind": "langevin", "timestep": 0.025, "temperature": 1, "friction": 2},
    states={"A": "x < -6", "B": "x > 6"},
    stop={"relative_error": 0.1},
)


def tst_rate(surface, kT=0.125):
    x = np.linspace(-3, 0, 10001)
    return (
        np.sqrt(kT / (2 * np.pi)) * np.exp(-double_well(surface) / kT) / np.trapezoid(np.exp(-double_well(x) / kT), x)
    )


@pytest.fixture(scope="module")
def on_top(tmp_path_factory):
    return run(FLUX, tmp_path_factory.mktemp("top")).result


def test_every_estimator_follows_kramers(tmp_path):
    result = run(PARABOLA, tmp_path).result
    assert (result.converged, result.warnings, result["estimator"]) == (True, [], "effective_positive_flux")
    found = Result(result["final_kappa"])
    assert len(found) == 4
    for name in found:
        assert_agrees(found.estimate(name), np.sqrt(2) - 1)
    assert result["transmission_coefficient"] == result["kappa"] == found["effective_positive_flux"]
    curve = result["kappa_curves"]["positive_flux"]
    assert curve["value"][0] > 0.9
    assert curve["value"][-1] == found.estimate("positive_flux").value
    assert 0.5 < result["plateau_time"] < 6


def test_the_rate_does_not_move_with_the_surface(tmp_path, on_top):
    aside = run(changed(FLUX, **{f"{OWN}__surface": -0.3}), tmp_path).result
    assert abs(on_top["surface"]) < 0.06
    for result in (on_top, aside):
        assert_agrees(result.estimate("tst_rate"), tst_rate(result["surface"]))
    assert aside["tst_rate"]["value"] > 3 * on_top["tst_rate"]["value"]
    assert_agrees(aside.rate, on_top.rate.value, on_top.rate.stderr)


@pytest.mark.parametrize(
    "own", [{"scheme": "steady-state"}, {"scheme": "matched"}, {"scheme": "matched", "guess": "-12*q^2"}]
)
def test_the_diffusive_schemes_give_the_same_rate(tmp_path, on_top, own):
    result = run(changed(FLUX, **{OWN: own | {"replicas": 6}}), tmp_path).result
    assert result.warnings == []
    assert_agrees(result.rate, on_top.rate.value, on_top.rate.stderr)


@pytest.mark.long
def test_on_openmm_with_no_friction_every_crossing_counts(tmp_path):
    dynamics = {"kind": "nve", "timestep": 0.02, "temperature": 0.2, "steps_per_frame": 5}
    result = run(changed(FLUX, dynamics=dynamics, stop__relative_error=0.15), tmp_path, "Reference").result
    assert result["estimator"] == "positive_flux"
    assert_agrees(result.rate, tst_rate(0, 0.2))
    assert result.warnings[-1].startswith("The states are not stable")


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("openmm_rare._sampling.problem.SMALL", 0)


def test_a_large_system_spends_little_beyond_the_top_and_has_the_same_rate(tmp_path, as_if_large, on_top):
    result = run(FLUX, tmp_path).result
    assert_agrees(result.estimate("tst_rate"), tst_rate(result["surface"]))
    assert_agrees(result.rate, on_top.rate.value, on_top.rate.stderr)
    umbrella = Store(tmp_path, existing_run(tmp_path)).state(ReactiveFluxState).plan.umbrella
    x = np.linspace(-3, 3, 3001)
    visits = np.exp(umbrella.windows[:, LOG_WEIGHT] - umbrella.biases(x) - 8 * double_well(x)[:, None]).sum(axis=0)
    assert visits[-1] / visits[0] < 0.45


def test_windows_soften_beyond_a_narrow_well_of_a_large_system(tmp_path, as_if_large):
    system = {"potential": "-exp(-(x/0.1)^2) + 100*min(x, 0)^2", "start": [0.0]}
    tables = changed(FLUX, system=system, states={"A": "x < 0.02", "B": "x > 1"}, stop={"md_steps": 5e5})
    run(changed(tables, dynamics__timestep=0.002, sampling__search=False), tmp_path)
    stiffness = Run(tmp_path).records("windows")["stiffness"]
    assert stiffness[-1] < stiffness[0] / 8


def test_the_chains_do_not_slow_a_solvent_and_hop_once_in_a_frame():
    physics = Study.from_file("lif-reactive-flux", {"dynamics.steps_per_frame": 25})._job.physics
    problem = SimpleNamespace(physics=physics, small=False)
    umbrella = WindowPlacement(1, speed=0.7).umbrella(problem, np.array([[0.2, 4e4, -np.inf, 0.0]]), [None])
    assert (umbrella.friction, umbrella.steps) == (pytest.approx(2), 25)


def test_the_first_window_lies_in_the_reactant_though_an_intermediate_is_soon_reached(tmp_path):
    system = {"potential": "(x^2 - 1)^2/4 - 0.2*x + 5*min(x + 1.3, 0)^2", "start": [-0.9]}
    tables = changed(FLUX, system=system, states={"A": "x < -0.6", "B": "x > 2"}, stop={"md_steps": 1000})
    run(changed(tables, sampling__search=False), tmp_path)
    assert Run(tmp_path).records("windows")["centre"][0] < -0.3


def test_short_cycles_do_not_make_the_checks_dear(tmp_path, as_if_large, monkeypatch):
    monkeypatch.setattr("openmm_rare._methods.reactive_flux.method._CYCLE_WORK", 1)
    monkeypatch.setattr("openmm_rare._methods.reactive_flux.method._LANES", 1)
    done = run(changed(FLUX, stop={"md_steps": 2e5}, sampling__search=False), tmp_path)
    production = [done.records(table) for table in ("umbrella", "shots", "checks")]
    chains, shots, checks = (rows["steps"][rows["phase"] == Phase.PRODUCTION].sum() for rows in production)
    assert 0 < checks < 0.15 * (chains + shots)


def test_a_small_kappa_brings_a_warning(tmp_path):
    result = run(changed(FLUX, dynamics__friction=30, stop__relative_error=0.2), tmp_path).result
    (warning,) = result.warnings
    assert warning.startswith("Small kappa")
    assert result["estimator"] == "positive_flux", "with so much friction in a step, the past can cross unseen"


@pytest.mark.long
def test_a_hidden_basin_is_found_and_the_run_never_counts_as_converged(tmp_path):
    """The third rotamer has the reactant's order parameter, so the windows count it and the rate comes out low."""
    tables = changed(
        FLUX,
        system={"potential": "4*(1 - cos(3*x)) + 1.5*(1 - cos(x))", "start": [-2.06]},
        dynamics={"kind": "langevin", "timestep": 0.02, "temperature": 1, "friction": 4},
        states={"A": "angular_distance(x, -2.06) < 0.2", "B": "angular_distance(x, 0) < 0.2"},
        sampling__order="-angular_distance(x, 0)",
        stop={"md_steps": 6e7, "relative_error": 0.2},
    )
    result = run(tables, tmp_path).result
    assert not result.converged
    assert any(warning.startswith("A hidden basin") for warning in result.warnings)


@pytest.mark.long
def test_an_order_parameter_that_is_steep_on_the_barrier_gives_the_same_rate(tmp_path, on_top):
    result = run(changed(FLUX, sampling__order="tanh(3*x)"), tmp_path).result
    assert_agrees(result.rate, on_top.rate.value, on_top.rate.stderr)
    assert result["not_finite_trials"] == 0


def test_a_gpu_refuses_a_position_that_it_would_wrap():
    need("OpenCL")
    job = Study.from_file("tagged-particle-reactive-flux")._job
    sampler = choose(job.physics, job.start.positions, "OpenCL", 1, 1).sampler(job.physics)
    inside = Chains(job.start.positions[None], 0 * job.start.positions[None], np.zeros(1, dtype=np.int64))
    free, random = UmbrellaWindows(np.zeros((1, 4)), 1.0, 2), np.random.default_rng(1)
    assert np.isfinite(sampler.expanded_ensemble(inside, free, 1, random)[1].order).all()
    inside.positions[0, 0, 1] += job.physics.system.getDefaultPeriodicBoxVectors()[1].y
    assert np.isfinite(sampler.expanded_ensemble(inside, free, 1, random)[1].order).all()
    inside.positions[0, 0, 0] -= 10
    with pytest.raises(InputError, match="outside the box"):
        sampler.expanded_ensemble(inside, free, 1, random)


def write_dimer(folder, dimensions):
    """Unequal masses in open space."""
    (folder / "dimer.py").write_text(
        "import numpy as np, openmm as mm\n"
        "from openmm import app\n"
        "from openmm_rare import double_well_force, lj_cluster\n"
        "def make():\n"
        "    system = mm.System()\n"
        "    system.addParticle(1), system.addParticle(5)\n"
        "    system.addForce(double_well_force(6, 0.5, periodic=False))\n"
        "    integrator = mm.LangevinMiddleIntegrator(1 / 0.00831446261815324, 1, 0.005)\n"
        "    platform = mm.Platform.getPlatformByName('Reference')\n"
        "    made = app.Simulation(lj_cluster(2).topology, system, integrator, platform)\n"
        "    made.context.setPositions(np.array([[0, 0, 0], [1.12, 0, 0]]))\n"
        "    return made\n"
    )
    return {"python": f"{folder / 'dimer.py'}:make", "dimensions": dimensions}


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.long
def test_both_routes_find_the_jacobian_of_a_distance(tmp_path, dimensions):
    """The order parameter is the square of the distance, so that its gradient changes in length."""
    tables = changed(FLUX, system=write_dimer(tmp_path, dimensions), dynamics={}, sampling__order="r^2")
    tables |= {"variables": {"r": "distance(0, 1)"}, "states": {"A": "r < 1.2", "B": "r > 2"}}
    result = run(changed(tables, **{f"{OWN}__free_energy": "mean-force"}), tmp_path / "out").result
    assert result.warnings == []
    for key in ("free_energy", "umbrella_free_energy"):
        profile = {name: np.array(values) for name, values in result[key].items()}
        r = np.sqrt(profile["order"][:, None] + profile["bin_width"] * np.linspace(-0.45, 0.45, 10))
        density = r ** (dimensions - 2) * np.exp(-6 * (1 - ((r - 2 ** (1 / 6) - 0.5) / 0.5) ** 2) ** 2)
        misses = profile["value"] + np.log(density.mean(axis=1))
        assert np.all(np.abs(misses - np.median(misses)) < 4.5 * profile["stderr"]), key
        assert np.median(profile["stderr"]) < 0.07, "or the Jacobian could hide in the noise"


@pytest.mark.long
def test_the_mean_force_is_weighted_by_the_metric():
    """On q = x exp(y) the gradient varies along a surface. The density of q is a single integral over y."""
    tables = changed(FLUX, system={"potential": "x^2/2 + y^2/2", "start": [-1.0, 0.0]}, dynamics__temperature=1)
    physics = Study.from_settings(**changed(tables, sampling__order="x*exp(y)"))._job.physics
    momenta = Momenta(physics, choose(physics, np.ones((1, 2)), "compiled", 1, None).engine(physics, 1))
    nodes, random = np.repeat([0.5, 1.5], 30), np.random.default_rng(1)
    fixed, sums = constrained.ConstrainedState(np.column_stack((nodes, 0 * nodes))[:, None], np.zeros((60, 1, 2))), 0
    for cycle in range(45):
        routine = constrained.constrained_md(fixed, nodes, 1.0, physics, momenta, random)
        try:
            while True:
                next(routine)
        except StopIteration as done:
            fixed, *found = done.value
        sums += np.array(found) * (cycle >= 5)
    y = np.linspace(-6, 6, 4001)
    for node in (0.5, 1.5):
        density = np.exp(-((node * np.exp(-y)) ** 2) / 2 - y**2 / 2 - y)
        exact = -node * (density * np.exp(-2 * y)).sum() / density.sum()
        weights, slopes = sums[:, nodes == node]
        mean = slopes.sum() / weights.sum()
        assert abs(mean - exact) < 3.5 * np.linalg.norm(slopes - mean * weights) / weights.sum()


@pytest.mark.parametrize("platform", ["compiled", "Reference", "OpenCL"])
def test_wandering_chains_sample_what_mbar_and_quadrature_expect(platform):
    need(platform)
    physics = Study.from_settings(**changed(FLUX, dynamics__temperature=0.5))._job.physics
    windows = np.array([[centre, 10.0, -np.inf, 0.0] for centre in np.linspace(-1, 1, 5)])
    windows[0, 2] = 0
    umbrella, x = UmbrellaWindows(windows, 1.0, 20), np.linspace(-3, 3, 3001)
    exact = -np.log(np.exp(-2 * double_well(x)[:, None] - umbrella.biases(x)).sum(axis=0))
    windows[:, LOG_WEIGHT] = exact - exact[0]
    sampler = choose(physics, np.ones((1, 1)), platform, 1, 1).sampler(physics)
    sampler.reset(1)
    chains = Chains(np.linspace(-1, 1, 10)[:, None, None], np.zeros((10, 1, 1)), np.arange(10) // 2)
    trace = sampler.expanded_ensemble(
        chains, umbrella, 100 if platform == "OpenCL" else 1500, np.random.default_rng(1)
    )[1]
    assert trace.order == pytest.approx(trace.positions[..., 0, 0])
    weights, squares = umbrella.weights(trace.order), trace.order**2
    mean = np.average(x**2, weights=np.exp(-2 * double_well(x)))
    assert stats.ttest_1samp((weights * (squares - mean)).sum(axis=0), 0).pvalue > 1e-3
    if platform != "OpenCL":
        solved = [
            window_free_energies(umbrella.biases(q), k) for q, k in zip(trace.order.T, trace.windows.T, strict=True)
        ]
        assert stats.ttest_1samp(np.array(solved)[:, 1:], windows[1:, LOG_WEIGHT]).pvalue.min() > 1e-3


def test_the_gradient_of_a_molecules_order_parameter_is_that_of_openmm():
    order = "-d + 0.3*angle(4, 6, 8)*distance(1, 18)^1.5 + max(cos(phi), 0.2)"
    job = Study.from_file("alanine-reactive-flux", {"sampling.order": order})._job
    coordinate, system = job.physics.coordinate, mm.System()
    positions = job.start.positions + 0.01 * np.random.default_rng(0).standard_normal((22, 3))
    for _ in positions:
        system.addParticle(1)
    force = mm.CustomCompoundBondForce(len(coordinate.atoms), f"q; {coordinate.lepton()}")
    force.addBond(coordinate.atoms, [])
    system.addForce(force)
    context = mm.Context(system, mm.VerletIntegrator(1), mm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    state, (value, gradient) = context.getState(energy=True, forces=True), coordinate.read(positions)
    assert value == pytest.approx(state.getPotentialEnergy()._value)
    assert gradient == pytest.approx(-state.getForces(asNumpy=True)._value)


def test_a_run_cut_into_tiny_time_slices_is_the_same_run(tmp_path, monkeypatch, on_top):
    for name, value in (("_TIME_SLICE_SECONDS", 0.02), ("_COMMIT_SHARE", 0.2), ("_COMMIT_SECONDS", 0)):
        monkeypatch.setattr(loop, name, value)
    for share in (0.003, 0.05, 0.7):

        def interrupt(result, share=share):
            if result["md_steps"] > share * on_top["md_steps"]:
                raise TimeoutError

        with pytest.raises(TimeoutError):
            run(FLUX, tmp_path, progress=interrupt)
    cut = run(FLUX, tmp_path).result
    assert {key for key in on_top if on_top[key] != cut[key]} <= {"cpu_seconds", "wall_seconds"}


def test_only_the_tagged_particle_feels_the_barrier():
    model = tagged_particle()
    model.system.removeForce(0)
    context = mm.Context(model.system, mm.VerletIntegrator(1), mm.Platform.getPlatformByName("Reference"))
    for x, energy in ((5, 10), (6, 10 - 2.2**2 / 2), (2.5, 0)):
        context.setPositions(np.full((44, 3), 5.0) + np.eye(44, 3) * [x - 5, 0, 0])
        assert context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(energy)
    with pytest.raises(InputError, match=r"need at least 12\.7"):
        tagged_particle(frequency=1.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sampling__order": "floor(10*x)"}, "needs a gradient.*can jump"),
        ({"sampling__order": "x + ddt(x)"}, "positions alone"),
        ({"sampling__order": "2"}, "is constant"),
        ({"sampling__order": "atan2(1, x)"}, "jumps from pi"),
        ({"dynamics": WELL["dynamics"]}, "inertia. Use one of"),
        ({"dynamics": {"kind": "nve", "timestep": 0.02, "energy": 1}}, "needs a temperature"),
        ({"states__A": "x < -0.9 and ddt(x) < 1"}, "their sign"),
        ({OWN: {"guess": "-q^2"}}, "only the schemes"),
        ({OWN: {"scheme": "matched", "guess": "-r^2"}}, "unknown name 'r'"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Study.from_settings(**changed(FLUX, **changes))


def test_an_order_parameter_that_falls_ends_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("openmm_rare._config.sampling.examine_states", lambda *_: [])  # as with many variables
    with pytest.raises(RunError, match="must rise from A to B"):
        run(changed(FLUX, sampling__order="-x"), tmp_path)
