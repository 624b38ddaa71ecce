import pytest
from support import WELL, changed

from openmm_rare import InputError, Study
from openmm_rare._config.runfile import RunFile, parse_override

NVE = {"kind": "nve", "timestep": 0.01}


@pytest.mark.parametrize(
    ("changes", "key", "remedy"),
    [
        ({"sampeling": {}}, "sampeling", "Did you mean 'sampling'"),
        ({"dynamics__temprature": 1}, "dynamics.temprature", "Did you mean 'temperature'"),
        ({"sampling__tis": {"path_ends": "state"}}, "sampling.tis.path_ends", "Did you mean 'path_end'"),
        ({"system": {"potentail": "x"}}, "system.potentail", "Did you mean 'potential'"),
        ({"system__model": "wca-dimer"}, "system", "exactly one"),
        ({"system": {"potential": "x^2"}}, "system.start", "required"),
        ({"system__potential": "x^"}, "system.potential", "expected a value"),
        ({"system": {"testsystem": "AlanineDipeptideVaccum"}}, "system.testsystem", "AlanineDipeptideVacuum"),
        ({"dynamics__kind": "verlet"}, "dynamics.kind", "'nve', 'langevin', 'brownian' or 'andersen'"),
        ({"dynamics__timestep": "2 fs"}, "dynamics.timestep", "bare number"),
        ({"dynamics__timestep": -1}, "dynamics.timestep", "above zero"),
        ({"dynamics__timestep": float("nan")}, "dynamics.timestep", "finite"),
        ({"dynamics__steps_per_frame": 1.5}, "dynamics.steps_per_frame", "integer"),
        ({"dynamics": NVE}, "dynamics.energy", "either energy"),
        ({"dynamics": NVE | {"energy": -2}}, "dynamics.energy", "already -1"),
        ({"dynamics": NVE | {"energy": 1, "friction": 1}}, "dynamics.friction", "Remove"),
        ({"variables": {"a": "b", "b": "a"}}, "variables.b", "circle"),
        ({"variables": {"x": "1"}}, "variables.x", "taken"),
        ({"states__B": "y > 1"}, "states.B", "unknown name 'y'"),
        ({"states__B": "x"}, "states.B", "comparison"),
        ({"states__B": "x < 0"}, "states", "exclusive"),
        ({"states__B": "ddt(x) > 1"}, "dynamics.kind", "no velocities"),
        ({"states": {"A": "x < 0"}}, "states", "between 2"),
        ({"states": {"a": "x < 0", "B": "x > 1"}}, "sampling.reactant", "Did you mean 'a'"),
        ({"system__start": [1.0]}, "sampling.reactant", "lies in B"),
        ({"sampling": {"method": "pptis"}}, "sampling.order", "rises"),
        ({"sampling__method": "rettis"}, "sampling.method", "Did you mean 'retis'"),
        ({"sampling__interfaces": [0.0, -0.5]}, "sampling.interfaces", "Sort"),
        ({"sampling__interfaces": [-2, -1.5]}, "sampling.interfaces", "past the last"),
        ({"system": {"drift": ["-x"], "start": [-1.0]}}, "sampling.method", "Use one of: direct"),
        ({"stop__wall_time": 10}, "stop.wall_time", "10 min"),
        ({"stop__relative_error": 5}, "stop.relative_error", "less than or equal to 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_key_and_the_remedy(changes, key, remedy):
    with pytest.raises(InputError) as caught:
        Study.from_settings(**changed(WELL, **changes))
    assert caught.value.key == key
    assert remedy in caught.value.message


def test_a_molecule_refuses_a_bare_number():
    with pytest.raises(InputError, match='"2 fs"'):
        Study.from_file("alanine-tis", {"dynamics.timestep": 0.002})


def test_extends_merges_and_rivals_replace_each_other(tmp_path):
    (tmp_path / "a.toml").write_text('extends = "dimer-high-tis"\n[dynamics]\ntemperature = 1\n[system]\nbarrier = 5')
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/b.toml").write_text('extends = "../a.toml"\n[system]\npotential = "x^2"\nstart = [0]')
    first, second = (RunFile.read(tmp_path / name).tables for name in ("a.toml", "sub/b.toml"))
    assert (first["system"]["barrier"], first["system"]["particles"]) == (5, 25)
    assert second["system"] == {"potential": "x^2", "start": [0]}
    assert second["dynamics"] == {"kind": "nve", "timestep": 0.002, "steps_per_frame": 1, "temperature": 1}


def test_an_error_names_the_file_that_holds_the_key(tmp_path):
    (tmp_path / "base.toml").write_text('extends = "dimer-high-tis"\n[states]\nB = "q > 2"')
    (tmp_path / "top.toml").write_text('extends = "base.toml"')
    with pytest.raises(InputError, match=r"base\.toml: states\.B: unknown name"):
        Study.from_file(tmp_path / "top.toml")


def test_overrides_are_toml_or_plain_text():
    texts = ["a.b=0.02", "a=10 min", 'a="x > 1"', "a = [1, 2]", "a=x >= 1"]
    assert [parse_override(text)[1] for text in texts] == [0.02, "10 min", "x > 1", [1, 2], "x >= 1"]


def test_a_wall_time_that_toml_takes_for_a_time_of_day(tmp_path):
    (tmp_path / "x.toml").write_text('extends = "double-well-tis"\n[stop]\nwall_time = 12:00:00')
    assert Study.from_file(tmp_path / "x.toml")._job.stop.seconds == 12 * 3600
    assert (
        Study.from_file("double-well-tis", dict([parse_override("stop.wall_time=02:00:00")]))._job.stop.seconds == 7200
    )
