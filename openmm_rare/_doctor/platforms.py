"""Testing each platform and each GPU in a process of its own, and judging the outcome."""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

from openmm_rare._doctor.findings import Finding, Level, fault, note
from openmm_rare._doctor.isolation import LostError, isolated
from openmm_rare._doctor.readings import Survey, Trial
from openmm_rare._engines.openmm import allocation
from openmm_rare._engines.openmm.remedies import gpu_remedy
from openmm_rare._errors import InputError

# Fifty times or more what single-precision forces give
_FORCE_ERROR, _ENERGY_ERROR, _REVERSAL_ERROR = 1e-2, 1e-3, 5e-3
_FOR_SMALL_SYSTEMS = ("compiled", "Reference")
_REINSTALL = "Install openmm-rare and OpenMM anew, in a fresh environment."


def examine_platforms(platform: str) -> Generator[Finding, None, int]:
    """Yield the findings on one platform, or on all for `auto`. Return the number of GPUs that a run could use."""
    try:
        survey: Survey = isolated("openmm_rare._doctor.survey:survey", platform)
    except LostError as error:
        remedy = f"If `nvidia-smi` or `clinfo` fails too, tell the node's administrators. Otherwise: {_REINSTALL}"
        yield fault("OpenMM", f"loading it and the GPUs' drivers {error}", remedy)
        return 0
    driver = "" if survey.driver is None else ", and a driver for CUDA {}.{}".format(*survey.driver)
    yield Finding("OpenMM", f"version {survey.version}{driver}")
    examination = _Examination(survey)
    yield from examination.findings()
    return max(examination.working.values(), default=0)


class _Failure(NamedTuple):
    """Why a GPU platform did not load, or one of its devices opened no Context."""

    subject: str
    platform: str
    text: str


class _Examination:
    """The tests of the platforms that a survey lists, and what they have shown of the GPUs so far."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._gpu = allocation.allocated_gpus() or allocation.present_gpu()
        self._specimens: dict[str, bytes] = {}
        self._refusals: list[_Failure] = []  # of GPUs that open no Context
        self.working: dict[str, int] = {}  # for each GPU platform that has passed, on how many GPUs

    def findings(self) -> Iterator[Finding]:
        survey = self._survey
        for platform in survey.platforms:
            if platform in survey.gpu_platforms:
                yield from self._of_gpus(platform)
            else:
                yield from self._of_device(platform, platform, None, allocation.job_cores())
        if survey.asked is None or survey.asked in survey.gpu_platforms:
            yield from self._of_failures()
            yield from self._of_unused_gpus()
        elif not survey.platforms:
            yield fault(survey.asked, "this OpenMM has no such platform", _REINSTALL)

    def _of_gpus(self, platform: str) -> Iterator[Finding]:
        try:
            count, on_host = isolated("openmm_rare._doctor.survey:count_devices", platform)
        except LostError as error:
            yield fault(platform, f"listing its devices {error}", self._avoid(platform))
            return
        if on_host and self._survey.asked is None:
            yield Finding(platform, f"has only CPUs, so a run does not choose it. --platform {platform} tests it")
            return
        for rank in range(count):
            threads = max(1, allocation.job_cores() // count)
            for finding in self._of_device(f"{platform} {rank}" if count > 1 else platform, platform, rank, threads):
                if finding.level is Level.FINE:
                    self.working[platform] = self.working.get(platform, 0) + (not on_host)
                yield finding

    def _of_device(self, subject: str, platform: str, rank: int | None, threads: int) -> Iterator[Finding]:
        """Yield the finding on one device. That on a GPU which opens no Context waits until all have been tried."""
        small = platform in _FOR_SMALL_SYSTEMS
        try:
            specimen = self._specimen("model" if small else "protein")
        except (LostError, InputError) as error:
            yield fault(subject, f"not tested, since building the test system {error}", _REINSTALL)
            return
        try:
            trial = isolated("openmm_rare._doctor.trial:try_device", specimen, platform, rank, 1 if small else threads)
        except LostError as error:
            yield fault(subject, f"the test {error}", self._avoid(platform))
        except InputError as error:
            if rank is None:
                yield fault(subject, error.message, self._avoid(platform))
            else:
                self._refusals.append(_Failure(subject, platform, error.message))
        else:
            yield _judged(subject, trial, self._avoid(platform))
            if platform == "CPU" and tuple(map(int, self._survey.version.split(".")[:2])) < (8, 6):
                text = "before OpenMM 8.6 it misses some pairs near the cutoff in a small triclinic box"
                yield note(subject, text, "To run such a box on this platform, install a newer OpenMM.")

    def _specimen(self, name: str) -> bytes:
        if name not in self._specimens:
            self._specimens[name] = isolated(f"openmm_rare._doctor.specimens:{name}")
        return self._specimens[name]

    def _avoid(self, platform: str) -> str:
        """Return the remedy for a platform that is wrong, crashes or hangs."""
        mend = _REINSTALL
        if platform in self._survey.gpu_platforms:
            mend = "If other GPUs or nodes pass, tell the administrators. If none does, try another OpenMM or driver."
        return f"Trust no rate from it, and name a --platform that passes. {mend}"

    def _of_failures(self) -> Iterator[Finding]:
        """Yield the findings on GPU platforms that are missing or did not load, and on GPUs that opened no Context."""
        survey = self._survey
        failures = self._refusals + [
            _Failure(platform, platform, text)
            for text in survey.plugin_failures
            for platform in survey.gpu_platforms
            if f"OpenMM{platform}." in text.partition(": ")[0] and survey.asked in (None, platform)
        ]
        is_needed = not self.working and bool(self._gpu or survey.asked)
        remedy = gpu_remedy([failure.text for failure in failures], survey.driver, survey.asked)
        for failure in failures:
            refused = failure in self._refusals
            if not allocation.faults_among([failure.text], has_gpu=is_needed or (refused and bool(self._gpu))):
                yield Finding(failure.subject, f"has no driver or no device here. {failure.text}")
            elif not self.working:
                yield fault(failure.subject, failure.text, remedy)
            else:  # a run tries the platforms in their order
                order = survey.gpu_platforms.index
                kind = fault if refused and order(failure.platform) <= min(map(order, self.working)) else note
                yield kind(failure.subject, failure.text, gpu_remedy([failure.text], survey.driver, failure.platform))
        accounted_for = {*survey.platforms, *(failure.platform for failure in failures)}
        if survey.asked and survey.asked not in accounted_for:
            yield fault(survey.asked, "this OpenMM has no such platform", remedy)
        elif not survey.asked and accounted_for.isdisjoint({"CUDA", "HIP"}):
            if is_needed:
                yield fault("CUDA, HIP", "this OpenMM has neither", remedy)
            elif self.working and survey.driver:
                yield note("CUDA", "this OpenMM does not have it, and it is usually faster than OpenCL", remedy)

    def _of_unused_gpus(self) -> Iterator[Finding]:
        """Yield the finding on how many of the job's GPUs work."""
        working, allocated = max(self.working.values(), default=0), allocation.allocated_gpus()
        given = allocated.count(",") + 1 if allocated else int(bool(self._gpu))
        if working < given:
            yield fault(
                "GPUs",
                f"this job has {given} ({self._gpu}), and OpenMM can use {working or 'none'}",
                "Mend any fault of a GPU platform, or ask the queue only for the GPUs that work.",
            )
        else:
            yield Finding("GPUs", f"{working} for this job" if working else "none for this job")


def _judged(subject: str, trial: Trial, remedy: str) -> Finding:
    """Return the finding on a device that has run the test system."""
    errors = (
        ("forces", trial.force_error, _FORCE_ERROR, "its forces are not those of the Reference platform"),
        ("energy", trial.energy_error, _ENERGY_ERROR, "its energy is not that of the Reference platform"),
        ("reversal", trial.reversal_error, _REVERSAL_ERROR, "it does not retrace a path"),
    )
    figures = ", ".join(f"{name} {error:.0e}" if error else f"{name} 0" for name, error, _, _ in errors)
    text = f"{trial.device}, {trial.atoms:,} atoms: {1e3 * trial.step_seconds:.3g} ms a step. Errors: {figures}"
    wrong = [words for _, error, allowed, words in errors if math.isnan(error) or error > allowed]
    return fault(subject, f"{'; '.join(wrong)}. {text}", remedy) if wrong else Finding(subject, text)
