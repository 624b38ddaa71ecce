import os

import pytest
from hypothesis import HealthCheck, settings

from openmm_rare._results.report import page
from openmm_rare._sampling.bootstrap.method import Bootstrap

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
def _undrawn_reports():
    """Every run works out what its report would hold. Drawing takes seconds, so it is left to the report's tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("openmm_rare._runner.launch.write_report", lambda directories, _: page._of_one(*directories))
        yield


@pytest.fixture
def small_bootstrap(monkeypatch):
    """A quarter of the usual population grows the first paths. On one-particle systems that is plenty."""
    first_round = Bootstrap.first_round

    def fewer(bootstrap, problem):
        first = first_round(bootstrap, problem)
        return first._replace(work_units=first.work_units[:24])

    monkeypatch.setattr(Bootstrap, "first_round", fewer)
