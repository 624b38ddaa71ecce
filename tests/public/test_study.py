"""Python does what the commands do, and hears of every warning."""

import warnings

import pytest
from support import WELL, changed, cli, run

from openmm_rare import InputError, RunError, Study

QUICK = changed(WELL, sampling__search=False, sampling__method="direct", stop={"relative_error": 0.3})


def test_check_returns_what_the_command_prints():
    assert Study.from_file("double-well-retis").check() == cli("check", "double-well-retis").stdout.rstrip("\n")
    with pytest.warns(RuntimeWarning, match="No routes were searched"):
        Study.from_settings(**QUICK).check()


def test_plan_returns_what_the_command_prints(tmp_path):
    study = Study.from_settings(**changed(WELL, sampling__search=False))
    text = study.plan(0.03, out=tmp_path, platform="compiled", workers=1)
    assert "relative_error = 0.03" in text
    assert text == cli("plan", tmp_path, "--error", "0.03").stdout.rstrip("\n")
    assert "tis, from A to B" in study.check(), "the study keeps its own method"
    with pytest.raises(InputError, match="fraction"):
        study.plan(5)


def test_export_writes_what_the_command_writes_and_every_warning_is_issued(tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        done = run(changed(QUICK, output={"paths": 3}), tmp_path / "run")
    assert [str(one.message) for one in caught if one.category is RuntimeWarning] == done.result.warnings != []
    files = done.export(tmp_path / "ours", format="xtc")
    assert cli("export", done.directory, "--out", tmp_path / "theirs", "--format", "xtc").returncode == 0
    assert len(files) == 6
    for file in files:
        assert file.read_bytes() == (tmp_path / "theirs" / file.name).read_bytes()


def with_variable(function):
    states = {"A": "q < -0.9", "B": "q > 0.9"}
    return changed(QUICK, variables={"q": function}, states=states, sampling__order="q", stop={"md_steps": 3e5})


def test_an_exception_in_a_variable_is_shown_with_its_text(tmp_path):
    def seldom(positions, box):
        if positions[0, 0] < -1.5:
            raise ValueError("out of my table")
        return positions[0, 0]

    with pytest.warns(RuntimeWarning, match=r"variable q raised ValueError: out of my table \(test_study.py, line"):
        assert run(with_variable(seldom), tmp_path, "Reference").result["not_finite_trials"] > 0


def test_an_exception_that_ends_the_run_is_shown_too(tmp_path):
    def nearly_always(positions, box):
        return {-1.0: -1.0}[positions[0, 0]]

    with pytest.raises(RunError, match="variable q raised KeyError"):
        run(with_variable(nearly_always), tmp_path, "Reference")
