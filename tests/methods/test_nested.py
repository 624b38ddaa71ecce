"""Nested TPS and the TPS rate, against exact answers."""

import re

import numpy as np
import pytest
from support import WELL, assert_agrees, changed, frictionless_rate, long, run

from openmm_rare import InputError, Result, Study, lj_cluster
from openmm_rare._runner import loop
from openmm_rare._statistics.nested import Levels, merging_bias

pytestmark = pytest.mark.usefixtures("small_bootstrap")

OWN = {"live_paths": 96, "shots": 12, "lowest_temperature": 0.1, "reference_temperature": 0.4}
NESTED = changed(
    WELL,
    dynamics={"kind": "nve", "timestep": 0.025, "energy": 3},
    sampling={"method": "nested-tps", "nested-tps": OWN},
    output={"temperatures": [2, 0.4, 0.2]},
    stop__relative_error=0.5,
)


@pytest.mark.parametrize("at_once", [1, 10])
def test_pools_that_lose_several_members_at_once_get_the_right_volumes(at_once):
    """The energy is the logarithm of the volume, and new members are exact draws."""
    random, rows, pools, size = np.random.default_rng(0), [], 40, 20
    for pool in range(pools):
        members = -random.exponential(size=size)
        while members.max() > -12:
            members = np.sort(members)[::-1]
            rows += [(energy, size - gone, pool, 0) for gone, energy in enumerate(members[:at_once])]
            members[:at_once] = members[at_once - 1] - random.exponential(size=at_once)
        rows += [(energy, size - gone, pool, 0) for gone, energy in enumerate(np.sort(members)[::-1])]
    levels = Levels.merged(np.array(rows, [("energy", "f8"), ("live", "i4"), ("replica", "i4"), ("cycle", "i4")]))
    at = np.argmax(levels.rows["energy"] < -10)
    assert levels.log_volumes[at] == pytest.approx(-10, abs=3.5 * np.sqrt(10 / (pools * (size - at_once / 2))))
    assert np.exp(levels.log_shells).sum() == pytest.approx(1)


def pool_of_two_mechanisms(number, switches, random, size=25):
    """Each has the volume (E - saddle)^10, and new members are exact draws: over both, or within their parent's."""
    saddles, rows = np.array([0, 0.25]), []

    def member(limit, parent=None):
        volumes = np.maximum(limit - saddles, 0) ** 10 * [1, 7]
        kind = int(random.random() * volumes.sum() > volumes[0]) if parent is None else parent
        return saddles[kind] + (limit - saddles[kind]) * random.random() ** 0.1, kind

    members = sorted(member(2.5) for _ in range(size))
    for _ in range(35 * size):
        limit, _ = members.pop()
        rows.append((limit, size, number, 0))
        members = sorted([*members, member(limit, None if switches else members[random.integers(size - 1)][1])])
    rows += [(energy, size - gone, number, 0) for gone, (energy, _) in enumerate(reversed(members))]
    return np.array(rows, [("energy", "f8"), ("live", "i4"), ("replica", "i4"), ("cycle", "i4")])


@pytest.mark.parametrize("switches", [True, False])
def test_the_error_covers_pools_that_lose_a_mechanism(switches):
    random = np.random.default_rng(0)
    pools = [pool_of_two_mechanisms(number, switches, random) for number in range(60)]
    exact = np.log((1 + 7 * np.exp(-0.25 * 50)) / (1 + 7 * np.exp(-0.25 * 10)) / 5**10)
    found, variance = Levels.merged(np.concatenate(pools)).log_ratio(50, 10)
    bias = merging_bias([Levels.merged(pool) for pool in pools], 50, 10)
    assert (abs(found - exact) < 3.5 * np.sqrt(variance)) == switches
    assert (bias < 3.5 * np.sqrt(variance)) == switches
    assert abs(found - exact) < 3.5 * np.sqrt(variance) + bias


@pytest.mark.parametrize(("platform", "given", "error"), [("compiled", False, 0.2), long("Reference", True, 0.3)])
def test_one_run_gives_the_rate_at_every_temperature(tmp_path, platform, given, error):
    """Without friction, a path needs the barrier's energy and has kT more on average."""
    own = {"reference_rate": frictionless_rate(0.4), "live_paths": 32} if given else {}
    result = run(
        changed(NESTED, **{"sampling__nested-tps": OWN | own}, stop__relative_error=error), tmp_path, platform
    ).result
    hot, *entries = map(Result, result["by_temperature"])
    assert [entry["temperature"] for entry in entries] == [0.4, 0.2, 0.1]
    assert hot["cut_off"]
    (warning,) = result.warnings
    assert "at temperatures of 2 and above" in warning
    for entry in entries[1:]:
        kT = entry["temperature"]
        for key, exact in (("rate", frictionless_rate(kT)), ("mean_path_energy", kT), ("heat_capacity", 1.0)):
            assert entry.estimate(key).relative_error <= error, key
            assert_agrees(entry.estimate(key), exact)
    assert result["rate"] == entries[-1]["rate"]
    curve = result["density_of_states"]
    assert curve["log_volume"][50] == pytest.approx(np.log(curve["energy"][50] / 3), abs=4.5 * curve["stderr"][50])


def test_a_reference_temperature_that_is_cut_off_gives_no_rates(tmp_path):
    own = OWN | {"live_paths": 32, "reference_temperature": 3, "reference_rate": 0.3}
    result = run(changed(NESTED, **{"sampling__nested-tps": own}, stop__relative_error=1), tmp_path).result
    assert not any(entry["rate"] for entry in result["by_temperature"])
    assert any(warning.startswith("No rates") for warning in result.warnings)


@pytest.mark.parametrize("method", ["nested-tps", "tps-rate"])
@pytest.mark.long
def test_a_run_cut_into_tiny_time_slices_is_the_same_run(tmp_path, monkeypatch, method):
    tables = changed(
        NESTED, **{"sampling__nested-tps": OWN | {"live_paths": 16, "replicas": 4}}, stop__relative_error=1
    )
    if method == "tps-rate":
        own = {"length": 60, "window_lengths": [25], "replicas": 4}
        tables = changed(TPS_RATE, dynamics__temperature=0.6, **{"sampling__tps-rate": own}, stop__relative_error=0.3)
    whole = run(tables, tmp_path / "whole").result
    for name, value in (("_TIME_SLICE_SECONDS", 0.05), ("_COMMIT_SHARE", 0.1), ("_COMMIT_SECONDS", 0)):
        monkeypatch.setattr(loop, name, value)

    def interrupt(result):
        if result["md_steps"] > 0.6 * whole["md_steps"]:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        run(tables, tmp_path / "cut", progress=interrupt)
    cut = run(tables, tmp_path / "cut").result
    assert {key for key in whole if whole[key] != cut[key]} <= {"cpu_seconds", "wall_seconds"}


def test_the_states_of_the_cluster_hold_whatever_the_order_or_rotation():
    job = Study.from_file("lj7-nested-tps")._job
    assert job.start.potential_energy == pytest.approx(-12.5349, abs=1e-4)
    random = np.random.default_rng(0)
    rows = {"A": (2, 3, 2), "B": (1, 3, 3), "C": (1, 3, 3), "D": (4, 3)}
    shifts = {"A": (0.5, 0, 0.5), "B": (1.5, 0, 0.5), "C": (0.5, 0, 0.5), "D": (0, 0.5)}
    found = set()
    for name, counts in rows.items():
        sites = [
            (shift + n, row * 3**0.5 / 2)
            for row, (count, shift) in enumerate(zip(counts, shifts[name], strict=True))
            for n in range(count)
        ]
        turn = np.linalg.qr(random.standard_normal((2, 2)))[0]
        positions = random.permutation(1.118 * np.array(sites) @ turn)
        found.add(job.physics.classifier.read(positions, 0 * positions)[1])
    assert found == {1, 2, 3, 4}
    assert lj_cluster(13, 3).positions.shape == (13, 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dynamics": WELL["dynamics"]}, "starting energy limit"),
        ({"sampling__nested-tps": {"reference_rate": 1.0}}, "needs the temperature"),
        ({"sampling__nested-tps": {"lowest_temperature": "300 K"}}, "reduced units"),
        ({"variables": {"m": "coordination_moment('name XX', 1.5, 2)"}}, "matches no atom"),
        ({"system": {"model": "lj-clustre"}}, "Did you mean 'lj-cluster'"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Study.from_settings(**changed(NESTED, **changes))


TPS_RATE = changed(
    WELL, dynamics={"kind": "langevin", "timestep": 0.025, "temperature": 0.25, "friction": 1.5, "steps_per_frame": 8}
)
TPS_RATE = changed(TPS_RATE, sampling__method="tps-rate", stop__relative_error=0.2, output={"paths": 0})


def test_the_tps_rate_with_narrow_states_and_no_settings(tmp_path):
    direct = run(
        changed(TPS_RATE, sampling__method="direct", stop__relative_error=0.03), tmp_path / "direct"
    ).result.rate
    result = run(TPS_RATE, tmp_path / "tps").result
    assert [warning.split(":")[0] for warning in result.warnings] == ["The reaction is too fast for a plateau"]
    left = np.exp(-2 * direct.value * 0.75 * result["path_time"])  # of the slope, by the rate law of two equal states
    assert_agrees(result.rate, left * direct.value, left * direct.stderr)
    assert_agrees(result.estimate("consistency"), 1.0)
    curve = result["correlation_function"]
    assert curve["value"][-1] < 0.8 < curve["last_state_value"][-1], "these states hold only a part of their basins"


@pytest.mark.long
def test_paths_that_are_too_short_have_no_plateau(tmp_path):
    tables = changed(
        TPS_RATE, dynamics__steps_per_frame=2, **{"sampling__tps-rate": {"length": 40, "window_lengths": [40]}}
    )
    result = run(changed(tables, stop__relative_error=0.25), tmp_path, "Reference").result
    assert result.warnings[0].startswith("The plateau still slopes")


@pytest.mark.long
def test_the_tps_rate_warns_of_a_missed_product_and_a_narrow_reactant(tmp_path):
    own = {"length": 60, "window_lengths": [25], "replicas": 4}
    tables = changed(TPS_RATE, dynamics__friction=0.05, states__C="x < -3", **{"sampling__tps-rate": own})
    result = run(changed(tables, stop={"md_steps": 5_000_000}), tmp_path).result
    assert {"No path reached C", "The reactant is narrow"} <= {re.split("[:,]", text)[0] for text in result.warnings}
    with pytest.raises(InputError, match="run on through C"):
        Study.from_settings(**changed(tables, sampling__products=["B"]))
