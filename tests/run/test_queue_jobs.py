"""Which jobs in a queue are replaced, cancelled or given up, with a stand-in for the queue and a made-up clock."""

import re

import pytest
from queues import StandInQueue

from openmm_rare import RunError
from openmm_rare._executors.queue_cluster import with_gpu
from openmm_rare._executors.queue_commands import Pbs, Slurm
from openmm_rare._executors.queue_jobs import QueueJobs

LIMIT = "sbatch: error: QOSMaxSubmitJobPerUserLimit"
DAY = 86400

both_queues = pytest.mark.parametrize("commands", [Slurm, Pbs])


@pytest.fixture
def queue(tmp_path, monkeypatch):
    return StandInQueue(tmp_path / "queue", monkeypatch)


class Tended:
    """Jobs that never really start, on a clock of the test's own."""

    def __init__(self, queue, count, commands=Slurm):
        queue.write("waiting")
        self.queue, self.now, self.workers = queue, 0.0, {}
        self.jobs = QueueJobs(commands(), count, lambda name: name, queue.folder.parent / "100% logs")
        self.wait(0)

    def wait(self, seconds=120):
        """Let time pass, in four steps."""
        for _ in range(4):
            self.now += seconds / 4
            while self.jobs.tend(self.now, self.workers):
                pass

    def name(self, job):
        return (self.queue.folder / f"{job}.sh").read_text()

    def start(self, job, connects=True):
        self.queue.write(f"{job}.state", "RUNNING None")
        if connects:
            self.workers[self.name(job)] = f"address {job}"
        self.wait()

    def end(self, job, state, log=""):
        self.queue.log(job).write_text(log)
        self.queue.write(f"{job}.state", f"{state} None")
        self.workers.pop(self.name(job), None)
        self.wait()

    @property
    def warnings(self):
        return "\n".join(self.jobs.incidents.warnings)


@both_queues
def test_a_job_may_wait_for_days_and_is_cancelled_at_the_end(queue, commands):
    tended = Tended(queue, 2, commands)
    tended.wait(30 * DAY)
    tended.start(1, connects=False)
    assert (queue.jobs(), tended.warnings) == ([1, 2], "")
    tended.jobs.close()
    assert queue.jobs("CANCELLED") == [1, 2]


def test_a_job_that_may_never_start_brings_a_warning(queue, caplog):
    tended = Tended(queue, 1)
    queue.write("1.state", "PENDING PartitionTimeLimit")
    tended.wait(DAY)
    assert "Job 1 may never start: the queue says PartitionTimeLimit" in tended.warnings
    assert (queue.jobs(), caplog.messages) == ([1], [f"warning: {tended.warnings}"])


@both_queues
def test_jobs_that_expire_are_replaced_without_a_word(queue, commands):
    tended = Tended(queue, 1, commands)
    for job in range(1, 6):
        tended.start(job)
        tended.end(job, "TIMEOUT")
    assert (queue.jobs(), tended.warnings) == ([6], "")


def test_a_job_that_ends_in_another_way_is_replaced_with_a_warning(queue):
    tended = Tended(queue, 1)
    tended.start(1)
    tended.end(1, "OUT_OF_MEMORY", "- distributed.nanny - INFO - Worker process 7 was killed by signal 9\nan oom-kill")
    assert queue.jobs() == [2]
    assert re.match(r'Job 1 ended as OUT_OF_MEMORY.*SIGKILL, perhaps .* memory.*ends: "an oom-kill"', tended.warnings)


@both_queues
def test_jobs_that_end_before_they_connect_are_replaced_and_then_given_up(queue, commands):
    tended = Tended(queue, 1, commands)
    tended.end(1, "FAILED")
    tended.end(2, "FAILED")
    with pytest.raises(RunError, match=r'3 jobs have failed.*job 3 ended.*-3\.log ends: "(\d+ \| ){5}No module"'):
        tended.end(3, "FAILED", "".join(f"{line}\n" for line in range(9000)) + "No module\n")
    assert queue.submissions == 3


def test_tracebacks_do_not_hide_the_cause(queue):
    frames = "Traceback (most recent call last):\n" + '  File "core.py", line 1, in start\n    raise\n' * 9
    chained = "\nThe above exception was the direct cause of the following exception:\n\n"
    tended = Tended(queue, 1)
    tended.end(1, "FAILED", f"{frames}ValueError: no ib0\n{chained}{frames}RuntimeError: no nanny\n" * 2)
    assert tended.warnings.endswith('ends: "ValueError: no ib0 | RuntimeError: no nanny"')


@both_queues
def test_a_job_that_runs_without_a_worker_is_cancelled(queue, commands):
    tended = Tended(queue, 2, commands)
    tended.start(1)
    tended.start(2, connects=False)
    assert queue.jobs() == [1, 2]
    tended.wait(600)
    tended.wait()
    assert (queue.jobs(), queue.jobs("CANCELLED")) == ([1, 3], [2])
    assert re.match(r"Job 2 was cancelled.*600 s without a worker.*There is no log .*-2\.log", tended.warnings)


def test_a_job_that_is_put_back_in_the_queue_gets_its_time_again(queue):
    tended = Tended(queue, 1)
    tended.start(1, connects=False)
    queue.write("1.state", "PENDING BeginTime")
    tended.wait(DAY)
    tended.start(1, connects=False)
    assert (queue.jobs(), tended.warnings) == ([1], "")


def test_jobs_of_failing_workers_are_replaced_but_not_for_ever(queue):
    tended = Tended(queue, 2)
    tended.start(1)
    for _ in range(3):  # these failures are not in a row
        tended.jobs.note_failure(tended.name(1), "a slip")
        tended.jobs.note_success(tended.name(1))
    for job in range(2, 6):
        tended.start(job)
        for _ in range(3):
            assert tended.jobs.accepts(tended.name(job))
            tended.jobs.note_failure(tended.name(job), "CUDA_ERROR_ECC_UNCORRECTABLE")
        assert not tended.jobs.accepts(tended.name(job))
        tended.wait()
    assert (queue.jobs(), queue.jobs("CANCELLED")) == ([1], [2, 3, 4, 5])
    assert re.search(r"(?s)Job 5 .*ECC_UNCORRECTABLE.*last of 4 such.*keeps only 1 of its 2", tended.warnings)
    tended.end(1, "TIMEOUT")
    assert queue.jobs() == [6, 7]


def test_a_limit_on_jobs_is_a_warning_while_there_is_one_and_an_error_when_there_is_none(queue):
    tended = Tended(queue, 2)
    tended.start(1)
    queue.write("refusal", LIMIT)
    tended.start(2)
    tended.end(2, "TIMEOUT")
    for _ in range(3):
        tended.wait(DAY)
    assert tended.warnings == f"The queue refused a job: {LIMIT}. The run has 1 of 2, and tries again."
    queue.remove("refusal")
    tended.wait(DAY)
    first, second = queue.jobs()
    tended.start(second)
    queue.write("refusal", LIMIT)
    tended.end(first, "TIMEOUT")
    tended.end(second, "TIMEOUT")
    with pytest.raises(RunError, match=f"no job is left, and the queue takes none: {LIMIT}"):
        tended.wait(DAY)
        tended.wait(DAY)


def test_a_first_refusal_is_tried_again(queue):
    queue.write("refusal", "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation")
    tended = Tended(queue, 1)
    queue.remove("refusal")
    tended.wait()
    assert (queue.jobs(), tended.warnings) == ([2], "")


@both_queues
def test_no_job_is_judged_while_the_queue_is_down(queue, commands):
    tended = Tended(queue, 2, commands)
    tended.start(2)
    queue.write("down", "cannot connect to the server")
    tended.jobs.reject(tended.name(2), "is broken")
    tended.wait(DAY)
    assert queue.submissions == 2
    assert re.search(r"(?s)See that these jobs end: 2\..*does not answer: cannot connect", tended.warnings)
    queue.remove("down")
    queue.remove("1.state")  # the queue has forgotten it
    tended.wait()
    assert (queue.jobs(), queue.jobs("CANCELLED")) == ([3, 4], [2])


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        (["--gres=lscratch:50"], ["--gres=lscratch:50,gpu:1"]),
        (["--gres-flags=enforce-binding"], ["--gres-flags=enforce-binding", "--gres=gpu:1"]),
        (["--partition=A100-GPU"], ["--partition=A100-GPU", "--gres=gpu:1"]),
        (["--gres=lscratch:50,gpu:a100:1"], ["--gres=lscratch:50,gpu:a100:1"]),
        (["--gpus-per-node=1"], ["--gpus-per-node=1"]),
        (["-G 1"], ["-G 1"]),
    ],
)
def test_other_requests_keep_the_gpu(given, sent):
    assert with_gpu("slurm", {"job_extra_directives": given})["job_extra_directives"] == sent
