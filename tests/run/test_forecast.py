"""The forecast of the steps and the time to the target error."""

import pytest
from support import WELL, changed, long, run

from openmm_rare._cli.display import _headline, summary
from openmm_rare._runner.forecast import Speed, forecast
from openmm_rare._runner.loop import Progress
from openmm_rare._sampling.contract import MethodResult

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize(("method", "error"), [("direct", 0.03), long("ffs", 0.01), long("retis", 0.05)])
def test_the_forecasts_of_a_run_come_true(method, error, tmp_path):
    tables = changed(WELL, sampling__method=method, stop__relative_error=error, output__report=False)
    updates = []
    end = run(tables, tmp_path, progress=updates.append).result
    assert end.converged
    assert end["forecast"] is None
    # Towards the end, the length of an epoch matters more than the error.
    early = [one for one in updates if one["forecast"] and one.rate.relative_error > 1.3 * error]
    ranges = [(*one["forecast"]["md_steps_range"], end["md_steps"] - one["md_steps"]) for one in early]
    assert len(ranges) >= 2
    assert sum(low <= left <= high for low, high, left in ranges) >= 0.8 * len(ranges)


def test_an_unconverged_run_shows_its_forecast_which_leaves_out_the_set_up(tmp_path):
    stop = {"relative_error": 0.01, "md_steps": 4_000_000}
    done = run(changed(WELL, sampling__method="direct", stop=stop, output__report=False), tmp_path)
    result, flux = done.result, done.records("flux")
    sampled, ahead = flux["steps"][flux["phase"] == 2].sum(), result["forecast"]
    assert sampled < result["md_steps"]
    assert ahead["md_steps_left"] == pytest.approx(sampled * ((result.rate.relative_error / 0.01) ** 2 - 1))
    assert ahead["wall_seconds_left"] > 0
    assert f"1% takes about {ahead['md_steps_left']:.2g} more MD steps" in summary(done)
    assert f"about {ahead['md_steps_left']:.2g} steps and" in _headline(Progress("sampling", dict(result), 0.0))


def test_an_error_that_cannot_be_believed_leaves_work_to_do():
    found = MethodResult("sampling", {}, error=0.09)
    assert forecast(found, 0.1, 1000, 2.0)["wall_seconds_left"] == 500
    assert forecast(found, None, 1000, 2.0) is None


def test_the_speed_is_that_of_sampling_in_this_invocation():
    speed = Speed(earlier_seconds=900.0, earlier_steps=100)
    speed.note(5.0, 100, sampling=False)
    assert speed.seconds_per_step == 9
    for seconds, steps, sampling in [(55.0, 110, False), (65.0, 120, True), (85.0, 140, True)]:
        speed.note(seconds, steps, sampling)
    assert speed.seconds_per_step == 1
