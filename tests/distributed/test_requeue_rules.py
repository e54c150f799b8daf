"""When a job goes on and when it ends, without a cluster."""

import signal

import pytest

from cmm_dist.cli.batch import command_from
from cmm_dist.distributed.interrupts import StopRelay
from cmm_dist.distributed.slurm.attempt import Attempt, EvaluationAttempt, Next
from cmm_dist.distributed.slurm.controller import JobState
from cmm_dist.distributed.slurm.step import FAULT, WILL_RECUR
from cmm_dist.errors import CmmError, UserError
from cmm_dist.evaluation.journal import Journal, journal_folder
from cmm_dist.storage.run_folder import RunFolder

RUNNING = JobState(requeued=False, evicted=False, running=True)
CANCELLED = JobState(requeued=False, evicted=False, running=False)
EVICTED = JobState(requeued=False, evicted=True, running=False)
REQUEUED = JobState(requeued=True, evicted=True, running=False)


@pytest.fixture
def run(tmp_path):
    return RunFolder(tmp_path)


@pytest.mark.parametrize(
    ("status", "signalled", "exit_status", "job", "expected"),
    [
        ("finished", False, 0, RUNNING, Next.FINISHED),
        ("finished", True, 143, EVICTED, Next.FINISHED),
        ("stopped", True, 0, RUNNING, Next.REQUEUE),
        ("stopped", True, 0, CANCELLED, Next.CANCELLED),
        ("stopped", True, 0, REQUEUED, Next.REQUEUED),
        ("running", True, 137, EVICTED, Next.REQUEUE),
        (None, True, 0, RUNNING, Next.REQUEUE),
        (None, False, 1, RUNNING, Next.FAILED),
        ("running", False, 137, RUNNING, Next.REQUEUE),
        ("failed", False, FAULT, RUNNING, Next.REQUEUE),
        ("running", False, FAULT, CANCELLED, Next.CANCELLED),
        ("running", False, WILL_RECUR, RUNNING, Next.FAILED),
        (None, True, WILL_RECUR, RUNNING, Next.FAILED),
        ("running", False, 253, RUNNING, Next.FAILED),  # out of memory
        ("failed", False, 1, RUNNING, Next.FAILED),
        ("failed", True, 1, RUNNING, Next.FAILED),
    ],
)
def test_only_a_job_that_was_interrupted_is_requeued(
    run, status, signalled, exit_status, job, expected
):
    attempt = Attempt(run, "7", 0)
    if status:
        run.write_facts({"status": status})
    if signalled:
        attempt.stop_file.touch()
    assert attempt.what_next(exit_status, job) is expected


def test_an_earlier_starts_status_does_not_hide_a_failure_while_loading(run):
    run.write_facts({"status": "stopped"})
    assert Attempt(run, "7", 1).what_next(1, RUNNING) is Next.FAILED


def test_a_finished_run_that_is_being_extended_is_requeued_if_stopped_while_loading(run):
    run.write_facts({"status": "finished"})
    attempt = Attempt(run, "7", 0)
    assert attempt.what_next(0, RUNNING) is Next.FINISHED
    attempt.stop_file.touch()
    assert attempt.what_next(0, EVICTED) is Next.REQUEUE


@pytest.mark.parametrize(("job", "restarts"), [("7", 0), ("7", 1), ("8", 0)])
def test_a_stop_file_that_a_killed_job_left_does_not_stop_the_next_start(run, job, restarts):
    Attempt(run, "7", 0).stop_file.touch()
    assert not Attempt(run, job, restarts).stop_file.exists()


def test_a_job_gives_up_after_five_starts_in_a_row_that_saved_nothing(run):
    for restarts in range(4):
        Attempt(run, "7", restarts)
    run.checkpoint_path(10).mkdir(parents=True)
    for restarts in range(4, 9):
        Attempt(run, "7", restarts)
    with pytest.raises(CmmError, match="5 starts in a row saved no new checkpoint"):
        Attempt(run, "7", 9)


def test_a_job_is_restarted_after_ten_faults_and_no_more_however_it_advances(run):
    outcomes = []
    for restarts in range(11):
        run.checkpoint_path(restarts).mkdir(parents=True)
        outcomes.append(Attempt(run, "7", restarts).what_next(FAULT, RUNNING))
    assert outcomes == [Next.REQUEUE] * 10 + [Next.FAILED]


def test_an_evaluation_is_requeued_while_its_journal_grows(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache = RunFolder(journal_folder())
    for restarts in range(7):
        Journal({}).add(str(restarts), [])
        assert EvaluationAttempt(cache, "7", restarts).what_next(FAULT, RUNNING) is Next.REQUEUE
    for restarts in range(7, 11):
        assert EvaluationAttempt(cache, "7", restarts).what_next(0, RUNNING) is Next.FINISHED
    with pytest.raises(CmmError, match="5 starts in a row scored nothing new"):
        EvaluationAttempt(cache, "7", 11)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", "train --config configs/sudoku_512.yaml"),
        ("optim.lr=1", "train --config configs/sudoku_512.yaml optim.lr=1"),
        ("optim.lr=1 --config=demo", "train optim.lr=1 --config=demo"),
        ("check --dir runs", "check --dir runs"),
        ("eval runs/a data --limit 9", "eval runs/a data --limit 9"),
    ],
)
def test_the_scripts_arguments_become_a_command(words, expected):
    assert command_from(words.split()) == expected.split()


def test_an_array_task_takes_its_own_line_and_a_missing_one_is_refused(tmp_path, monkeypatch):
    (tmp_path / "lines").write_text("--config a\n--config b 'run.dir=my runs/$1'\n'open\n")
    monkeypatch.setenv("CMM_ARGS_FILE", str(tmp_path / "lines"))
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    assert command_from(["x=1"]) == ["train", "--config", "b", "run.dir=my runs/$1", "x=1"]
    for task, cause in (("2", "line 3: No closing quotation"), ("3", "no arguments for task 3")):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", task)
        with pytest.raises(UserError, match=cause):
            command_from([])


def test_a_signal_after_the_relay_has_ended_leaves_no_stop_file(tmp_path, monkeypatch):
    handlers, file = {}, tmp_path / "stop"
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    relay = StopRelay()
    relay.relay_to(file)
    handlers[signal.SIGUSR1]()
    file.unlink()  # raises unless the first signal was relayed

    relay.relay_to(None)
    handlers[signal.SIGTERM]()

    assert not file.exists()
