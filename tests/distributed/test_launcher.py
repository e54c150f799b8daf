"""The launcher that every command and function uses to start its ranks."""

import os
import signal
import subprocess
import time
from functools import partial

import psutil
import pytest

from cmm_dist.distributed import rank
from cmm_dist.distributed.launcher import Ranks, launch
from cmm_dist.errors import UserError
from tests.ranks import wait_until


def _place():
    return os.environ["RANK"], os.environ["WORLD_SIZE"], os.getpid()


def test_the_result_is_that_of_rank_0_in_a_process_of_its_own():
    number, size, process = launch(_place, 3)

    assert (number, size) == ("0", "3") and process != os.getpid()


def _refuse_on_rank_1():
    rank._RANK_0_SPEAKS_FIRST_S = 0
    if os.environ["RANK"] == "1":
        raise UserError("no such file")
    time.sleep(600)


def test_an_error_on_one_rank_ends_the_others_and_is_raised_with_its_type_and_rank(capsys):
    with pytest.raises(UserError, match=r"^rank 1 on \S+: no such file$"):
        launch(_refuse_on_rank_1, 2)

    assert capsys.readouterr().err == ""


def _save_when_asked(folder):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    (folder / "started").touch()
    signal.sigwait([signal.SIGTERM])
    time.sleep(0.2)
    (folder / "saved").touch()


def test_an_exception_while_waiting_is_raised_once_the_ranks_have_saved(tmp_path):
    def enough():
        if (tmp_path / "started").exists():
            raise LookupError

    with pytest.raises(LookupError):
        launch(partial(_save_when_asked, tmp_path), 1, enough)

    assert (tmp_path / "saved").exists()


def test_the_caller_is_called_once_more_after_the_ranks_have_ended(tmp_path):
    seen = []

    launch((tmp_path / "last").touch, 1, lambda: seen.append((tmp_path / "last").exists()))

    assert seen[-1]


def _ignore_signals_and_start_a_child(file):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with subprocess.Popen(["sleep", "600"]) as child:
        file.write_text(f"{child.pid}\n")


def test_killing_the_ranks_ends_all_that_they_started(tmp_path):
    file = tmp_path / "child"
    with Ranks(partial(_ignore_signals_and_start_a_child, file), 1) as ranks:
        wait_until(lambda: file.exists() and file.read_text())
        child = psutil.Process(int(file.read_text()))
        ranks.stop()
        assert ranks.running()

        ranks.kill()

        assert ranks.result() is None
    wait_until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE, 10)
