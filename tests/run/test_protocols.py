"""Every shipped protocol, written out as one file and cut short, runs and gets its report."""

import pytest

from openmm_rare import Study
from openmm_rare._config.runfile import as_single_file, shipped_protocols
from openmm_rare._sampling.bootstrap.chains import ExcursionSampler
from openmm_rare._sampling.bootstrap.initial_md import InitialMdRound
from openmm_rare._sampling.bootstrap.method import Bootstrap

SOLVATED = {"system.minimize": False, "system.equilibrate": "4 fs", "stop.md_steps": 20}


@pytest.mark.parametrize("name", shipped_protocols())
def test_a_shortened_protocol_runs_and_reports(tmp_path, monkeypatch, name):
    solvated = name.startswith(("alanine-water", "ion-pair", "lif-", "nacl-"))
    if solvated:
        monkeypatch.setattr(
            Bootstrap, "first_round", lambda *_: (InitialMdRound(0, 2), [ExcursionSampler(0), ExcursionSampler(1)])
        )
    shorter = {"seed": 1} | (SOLVATED if solvated else {"stop.md_steps": 2000})
    (tmp_path / "own.toml").write_text(as_single_file(name), encoding="utf-8")
    study = Study.from_file(tmp_path / "own.toml", shorter)
    assert (study._job.start.state, study._job.sampling.notes, study._job.warnings) == ("A", [], [])
    assert study._job.identity == Study.from_file(name, shorter)._job.identity
    done = study.run(tmp_path / "run", platform="CPU" if solvated else "Reference", workers=1)
    assert (done.result["stop_reason"], done.result.get("not_finite_trials", 0)) == ("md_steps", 0)
    assert done.result["citations"][0] in done.report().read_text(encoding="utf-8")
