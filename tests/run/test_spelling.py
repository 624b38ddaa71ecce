"""Input as people save and type it gives the clean file's run, or a message that names the cause."""

import codecs
import contextlib
import math
from pathlib import Path

import formats
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from openmm_rare import InputError, Study
from openmm_rare._config.runfile import RunFile
from openmm_rare._cv.variables import Variables
from openmm_rare._systems import units

CLEAN = """# Für Ångström
[system]
structure = "données brutes/é 1.pdb"
forcefield = "amber14-all.xml"
nonbondedMethod = "CutoffNonPeriodic"
nonbondedCutoff = "0.9 nm"
constraints = "HBonds"

[dynamics]
kind = "langevin"
timestep = "2 fs"
temperature = "300 K"
friction = "5/ps"

[variables]
Phi = "dihedral(4, 6, 8, 14)"

[states]
A = "Phi < -1 or Phi > 3"
B = "0.7 < Phi < 1.3"

[sampling]
method = "time-tis"
interfaces = "auto"

[sampling.time-tis]
burn_in = 5

[stop]
wall_time = "90 min"
"""
SAVED = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "code page in a comment": lambda text: b"# caf\xe9\n" + text.encode(),
}
TYPED = {
    "[system]\nstructure": "[SYSTEM]\nStructure",
    "nonbondedMethod": "Nonbonded_Method",
    '"HBonds"': '"hbonds"',
    'kind = "langevin"': 'Kind = "Langevin"',
    '"time-tis"': '"Time TIS"',
    '"auto"': '"AUTO"',
    "[sampling.time-tis]\nburn_in": "[Sampling.TIME_TIS]\nBurn_In",
    "timestep": "timeStep",
    "forcefield": "ForceField",
    "Phi < -1": "Phi\u00a0< -1",
    "0.9 nm": "9 Å",
    "2 fs": "0.002 picoseconds",
    "5/ps": "5 ps^-1",
    '"90 min"': "01:30:00",
}


def job(folder, run_file, structure=None):
    (folder / "données brutes").mkdir(exist_ok=True)
    (folder / "données brutes/é 1.pdb").write_bytes(structure or Path(f"{formats.ALANINE}.pdb").read_bytes())
    (folder / "mon essai.toml").write_bytes(run_file)
    built = Study.from_file(folder / "mon essai.toml")._job
    return built.identity, built.stop, built.start.variables, built.start.potential_energy


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return job(tmp_path_factory.mktemp("clean"), CLEAN.encode())


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(tmp_path, clean, form):
    structure = Path(f"{formats.ALANINE}.pdb").read_text()
    save = SAVED[form] if "comment" not in form else lambda text: b"REMARK caf\xe9\n" + text.encode()
    assert job(tmp_path, SAVED[form](CLEAN), save(structure)) == clean


def test_keys_and_values_as_people_type_them(tmp_path, clean):
    text = CLEAN
    for tidy, typed in TYPED.items():
        assert tidy in text
        text = text.replace(tidy, typed)
    assert job(tmp_path, text.encode()) == clean


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'extends = "x.toml"', "circle"),
        (b'Extends = "y.toml"', "no file"),
        (b"a = b", "need quotes"),
        (CLEAN.encode("cp1252"), "line 3 is not UTF-8"),
        (b"[dynamics]\nkind = \x93nve\x94", "line 2 is not UTF-8"),
        ("a = \u201cb\u201d".encode(), "straight quotes"),
        ("a =\u00a01".encode(), "no-break space"),
        ("a = \u22121".encode(), "minus sign"),
        (b"a = 0,5\n", "decimal point"),
        (b"a = .5", "digit on each side"),
        (b"a = True", "small letters"),
        (rb'a = "C:\Users\me"', "path with /"),
        (b"seed = 1\nSeed = 2", "twice"),
        (b"[sampling.tis]\nburn_in = 1\n[Sampling.tis]\nburn_in = 2", "twice"),
        (b"a = " + b"[" * 30 + b"]" * 30, "more than 20 deep"),
        (b"a = " + b"[" * 5000 + b"]" * 5000, "more than 20 deep"),
        (b"a = " + b"9" * 5000, "not valid TOML"),
        (b"#" * (2**20 + 1), "over 1 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    (tmp_path / "x.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"x\.toml.*{message}"):
        RunFile.read(tmp_path / "x.toml")


def test_a_topology_is_decoded_or_its_encoding_is_named(tmp_path):
    (tmp_path / "x.prmtop").write_bytes(Path(f"{formats.ALANINE}.prmtop").read_text().encode("utf-16"))
    system = {"amber": tmp_path / "x.prmtop", "structure": f"{formats.ALANINE}.crd"}
    assert Study.from_file("alanine-tis", {"system": system})._job.physics.atoms == 22
    with pytest.raises(InputError, match=r"x\.prmtop is saved as UTF-16"):
        Study.from_file("alanine-tis", {"system": system, "input_rules": 1})


SPELLINGS = {
    ("time", 1e-3): ["{}fs", "{} femtoseconds", "{} FS", "{}*femtosecond", " {}\u00a0fs "],
    ("time", 1e6): ["{} us", "{} \u00b5s", "{} \u03bcs"],
    ("rate", 1.0): ["{}/ps", "{} ps^-1", "{} ps-1", "{} 1/ps", "{} / picosecond", "{} ps⁻¹", "{} per ps", "{} ps**-1"],
    ("temperature", units.BOLTZMANN): ["{}K", "{} Kelvin", "{} \u212a"],
    ("length", 0.1): ["{} Å", "{}\u212b", "{} A\u030a", "{} Angstroms", "{} ångströms"],
    ("energy", 4.184): ["{} kcal/mol", "{} kcal mol^-1", "{} kilocalories_per_mole", "{} kcal·mol⁻¹"],
}


@pytest.mark.parametrize(("dimension", "size"), SPELLINGS)
@given(number=st.floats(-1e9, 1e9), style=st.sampled_from(["{!r}", "{:.17E}", "{:+.17g}"]))
def test_every_spelling_of_a_unit_gives_the_same_number(dimension, size, number, style):
    for form in SPELLINGS[dimension, size]:
        assert units.quantity(form.format(style.format(number)), dimension, reduced=False) == number * size, form


@given(days=st.integers(0, 30), hours=st.integers(0, 99), minutes=st.integers(1, 59))
def test_every_spelling_of_a_wall_time_gives_the_same_seconds(days, hours, minutes):
    whole = 24 * days + hours
    forms = [f"{whole}:{minutes:02}:00", f"{days}-{hours}:{minutes:02}:00", f"{whole}h{minutes}m"]
    forms += [f"{days} days {hours} hrs {minutes} Minutes", f"{60 * whole + minutes:e} min"]
    assert {units.seconds(form) for form in forms} == {3600 * whole + 60 * minutes}


@pytest.mark.parametrize("text", ["2,5 fs", "2 ms", "2", "fs", "1e999 fs", "1e308 us", "2 3 fs", "10² fs", "5/ps"])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(InputError, match="cannot read"):
        units.quantity(text, "time", reduced=False)


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*"0129.,e-+ :/*^", "fs", "ps", "h", "min", "per", "⁻¹", "\n"]), max_size=8).map("".join)
)
def test_any_text_gives_a_finite_quantity_or_a_message(text):
    for read in (units.seconds, lambda one: units.quantity(one, "rate", reduced=False)):
        with contextlib.suppress(InputError):
            assert math.isfinite(read(text))


WORDS = [*"x019()+-*/^,;=<'", "1e308", " and ", "not ", "exp(", "log(", "tan(", "ddt(", "min(", "distance(", "pi", "a"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(WORDS), max_size=9).map("".join))
def test_any_text_gives_an_expression_that_runs_or_a_message(text):
    variables = Variables({}, 1, 1)
    for build in (variables.number, variables.condition):
        with contextlib.suppress(InputError):
            (value,) = variables.kernel([build(text)]).one(np.array([[0.5]]), np.array([[0.5]]))
            assert isinstance(value, float | int)
