"""The flux from the velocities at the reactant's boundary, and Andersen's thermostat."""

import numpy as np
import pytest
from support import LANGEVIN, WELL, Rig, assert_agrees, changed, double_well, long, run

from openmm_rare import InputError, Study
from openmm_rare._engines.base import Propagate, Until
from openmm_rare._paths.path import Path

pytestmark = pytest.mark.usefixtures("small_bootstrap")

NEAR = changed(
    WELL,
    dynamics=LANGEVIN,
    states__B="x > -0.6",
    sampling__tis={"flux": "improved", "replicas": 8},
    stop__relative_error=0.06,
)
ANDERSEN = LANGEVIN | {"kind": "andersen"}


def exact_flux(kT=0.2):
    """The overall state A reaches up to the barrier in these runs, whose B lies beyond it."""
    x = np.linspace(-3, 0, 10001)
    return np.sqrt(kT / (2 * np.pi)) * np.exp(-double_well(-0.9) / kT) / np.trapezoid(np.exp(-double_well(x) / kT), x)


@pytest.mark.parametrize(
    ("platform", "changes"),
    [
        long("compiled", {"dynamics__friction": 40}),
        long("Reference", {"stop__relative_error": 0.1}),
        (
            "compiled",
            {
                "system": {"potential": "x^4 - 2*x^2 + y^2 + x*y/2", "start": [-1.0, 0.25], "mass": 3},
                "dynamics": {"kind": "nve", "timestep": 0.05, "energy": -0.4},
            },
        ),
    ],
    ids=["nvt", "openmm", "nve"],
)
def test_the_improved_flux_is_the_counted_one(tmp_path, platform, changes):
    result = run(changed(NEAR, **changes), tmp_path, platform).result
    assert (result["flux_kind"], result["flux"]) == ("improved", result["improved_flux"])
    assert_agrees(result.estimate("improved_flux"), result["counted_flux"]["value"], result["counted_flux"]["stderr"])


@pytest.mark.parametrize(
    "changes",
    [{"sampling__interfaces": [-0.8]}, {"states__A": "-1.1 < x < -0.9"}, {"sampling__order": "floor(10*x + 9)"}],
    ids=str,
)
@pytest.mark.long
def test_the_improved_flux_is_not_used_where_it_is_wrong(tmp_path, changes):
    result = run(changed(NEAR, stop__relative_error=0.2, **changes), tmp_path).result
    assert (result["flux_kind"], "improved_flux" in result) == ("counted", False)
    assert any("counted and not improved" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "changes",
    [{"dynamics": WELL["dynamics"]}, {"dynamics__steps_per_frame": 2}, {"states__B": "x + ddt(x) > 2"}],
    ids=str,
)
def test_the_improved_flux_is_refused_where_it_cannot_hold(changes):
    with pytest.raises(InputError, match="improved flux does not apply"):
        Study.from_settings(**changed(NEAR, **changes))


@pytest.mark.parametrize("platform", ["compiled", "Reference"])
@pytest.mark.long
def test_the_corrected_flux_is_that_without_collisions(tmp_path, platform):
    """With so many collisions the counted flux is a fifth too low. It is then the one that belongs in the rate."""
    tables = changed(WELL, dynamics=ANDERSEN | {"friction": 40}, sampling__interfaces=[-0.9], stop={"md_steps": 1e6})
    done = run(changed(tables, sampling__tis={"burn_in": 1, "replicas": 16}), tmp_path, platform)
    result, exits = done.result, done.records("surface")["exits"].sum()
    assert result["flux_kind"] == "counted"
    assert_agrees(result.estimate("corrected_flux"), exact_flux())
    slowed = np.exp(-1) + (1 - np.exp(-1)) / np.sqrt(2)  # a step with a collision is the mean of two velocities
    assert result["flux"]["value"] / result["corrected_flux"]["value"] == pytest.approx(
        slowed, rel=3.5 / np.sqrt(exits)
    )


@pytest.mark.long
def test_a_weak_thermostat_gives_one_way_shooting_its_noise(tmp_path):
    tables = changed(
        WELL,
        dynamics=ANDERSEN | {"temperature": 0.25, "friction": 0.35},
        sampling__tis={"move": "one-way"},
        stop__relative_error=0.1,
    )
    direct = run(changed(tables, sampling__method="direct", stop__relative_error=0.02), tmp_path / "direct").result.rate
    result = run(tables, tmp_path / "tis").result
    assert result["flux_kind"] == "corrected"
    assert_agrees(result.rate, direct.value, direct.stderr)


@pytest.mark.parametrize("platform", ["compiled", "Reference", "OpenCL", "CUDA", "HIP"])
def test_particles_collide_at_the_given_rate_and_in_all_directions_at_once(platform):
    free = changed(WELL, system={"potential": "1e-9*x^2", "start": [-1.0, 0.0]}, dynamics=ANDERSEN | {"friction": 4})
    rig = Rig(Study.from_settings(**free), platform, copies=16)
    segments = rig.segments(*(Propagate(rig.thermal(), Until(0), 400, n / 16) for n in range(16)))
    velocities = np.array([segment.frames[:, -2:] for segment in segments])
    hit, chance = np.abs(np.diff(velocities, axis=1)) > 1e-5, 1 - np.exp(-0.1)
    assert np.mean(hit[..., 0] != hit[..., 1]) < 1e-3
    assert hit.mean() == pytest.approx(chance, abs=3.5 * np.sqrt(chance / hit[..., 0].size))
    assert np.mean(velocities[:, 1:][hit] ** 2) == pytest.approx(0.2, rel=3.5 * np.sqrt(2 / hit.sum()))


def test_collisions_do_not_cool_a_molecule_with_constraints():
    study = Study.from_file(
        "alanine-tis", {"dynamics.kind": "andersen", "dynamics.friction": "50/ps", "dynamics.timestep": "0.5 fs"}
    )
    rig = Rig(study, "Reference")
    path = Path.of(rig.segments(Propagate(rig.thermal(), Until(0), 1200, 0.5))[0])
    points = (rig.momenta.on_step(path.snapshot(frame)) for frame in range(200, 1200, 5))
    twice_kinetic = np.array([np.sum(rig.physics.masses * point.velocities**2) for point in points])
    freedom = 3 * rig.physics.atoms - rig.physics.system.getNumConstraints()
    blocks = twice_kinetic.reshape(20, -1).mean(axis=1) / freedom
    assert blocks.mean() == pytest.approx(rig.physics.dynamics.kT, abs=3.5 * blocks.std(ddof=1) / np.sqrt(20))
