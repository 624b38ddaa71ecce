import os

import pytest
from hypothesis import HealthCheck, settings

from openmm_rare._methods.tis.ascent import Ascent

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_code_cache(tmp_path_factory):
    """One cache for all test processes, and not the user's."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENMM_RARE_CACHE", str(shared / "code"))
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_reports():
    """They take seconds. The command line's tests write them, and the report's own tests ask for them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("openmm_rare._run.launch.write_report", lambda *_: None)
        yield


@pytest.fixture
def small_climb(monkeypatch):
    """A quarter of the usual population grows the first paths. On one-particle systems that is plenty."""
    first_round = Ascent.first_round

    def fewer(ascent, problem):
        survey, scouts = first_round(ascent, problem)
        return survey, scouts[:24]

    monkeypatch.setattr(Ascent, "first_round", fewer)
