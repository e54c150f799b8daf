"""Real wandb, offline or aimed at this machine, with its error reports turned off."""

import gzip
import json
import logging
import os
import signal
import socket
import struct
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest
from PIL import Image

from cmm_dist.config.loader import config_from
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.callbacks import wandb_logger
from cmm_dist.utils.log import log
from tests import runs
from tests.ranks import wait_until

KEY = "0" * 40


@pytest.fixture(autouse=True)
def logged(caplog, monkeypatch):
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    caplog.set_level(logging.INFO, log.name)


def service():
    alive = [p for p in psutil.Process().children() if p.status() != psutil.STATUS_ZOMBIE]
    (process,) = [p for p in alive if p.name() == "wandb-core"]
    return process


@pytest.fixture
def sealed(tmp_path, monkeypatch):
    """No login, no settings of the user's, and a server's port that is bound but closed."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"http://127.0.0.1:{closed.getsockname()[1]}"
        for name in list(os.environ):
            if name.startswith("WANDB_") or name.lower().endswith("_proxy"):
                monkeypatch.delenv(name)
        environment = {
            "WANDB_MODE": "offline",
            "WANDB_BASE_URL": nowhere,
            "WANDB_X_STATS_COREWEAVE_METADATA_BASE_URL": nowhere,
            "WANDB_ERROR_REPORTING": "false",
            "NETRC": str(tmp_path / "netrc"),
            **{f"WANDB_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "CACHE", "DATA")},
        }
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        yield environment


def records(path):
    """A .wandb file is a LevelDB log, behind a header of 7 bytes."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, at, pieces = path.read_bytes(), 7, b""
    while at + 7 <= len(content):
        _, length, kind = struct.unpack_from("<IHB", content, at)
        pieces += content[at + 7 : at + 7 + length]
        at += 7 + length
        at += -at % 32768 if -at % 32768 < 7 else 0
        if kind in (1, 4):
            yield Record.FromString(pieces)
            pieces = b""


def offline_runs(folder):
    """The ids, and the history of all of them in order."""
    ids, history = [], []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb"), key=os.path.getmtime):
        ids.append(path.stem.removeprefix("run-"))
        for record in records(path):
            if items := record.history.item:
                row = {i.key or ".".join(i.nested_key): json.loads(i.value_json) for i in items}
                history.append(row | {"step": record.history.step.num})
    return ids, history


@contextmanager
def logging_to(folder):
    """As the trainer does. Yields a function that takes steps."""
    run = RunFolder(folder)
    run.path.mkdir(exist_ok=True)
    with wandb_logger(config_from({"wandb.enabled": True}), run) as callback:

        def take(*steps):
            for step in steps:
                run.append_metrics(row := {"step": step, "loss/total": 1 / step})
                callback(row)

        yield take


@contextmanager
def server():
    """The least of wandb's server that its client accepts. Yields its URL and what it was sent."""
    sent = {"ids": [], "steps": []}

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            self.send_error(404)

        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
            lines = request.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
            sent["steps"] += [json.loads(line)["_step"] for line in lines]
            query, data = request.get("query", ""), {}
            project = {"id": "p", "name": "cmm-dist", "entity": {"id": "e", "name": "me"}}
            if "upsertBucket" in query:
                sent["ids"].append(name := request["variables"]["name"])
                data = {"upsertBucket": {"bucket": {"id": "r", "name": name, "project": project}}}
            elif "createRunFiles" in query:
                data = {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": []}}
            elif "historyTail" in query and sent["steps"]:
                last = json.dumps({"_step": sent["steps"][-1]})
                bucket = dict.fromkeys(("logLineCount", "eventsLineCount"), 0) | {
                    "id": "r",
                    "name": request["variables"]["name"],
                    "historyLineCount": len(sent["steps"]),
                    "historyTail": json.dumps([last]),
                    "eventsTail": "[]",
                    "summaryMetrics": last,
                    "config": "{}",
                    "wandbConfig": '{"t": 1}',
                }
                data = {"model": project | {"bucket": bucket}}
            elif "viewer" in query:
                data = {"viewer": {"id": "u", "entity": "me", "username": "me", "flags": "{}"}}
            answer = json.dumps({"data": data}).encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}", sent
        httpd.shutdown()


def test_an_offline_run_holds_every_metric_and_the_boards_across_a_replay(
    sealed, tiny_shards, tmp_path
):
    folder = tmp_path / "run"
    settings = ["wandb.enabled=true", "run.checkpoint_every=2", "run.eval_every=3"]
    runs.train(tiny_shards, folder, *settings, "train.max_steps=3", ranks=1, environment=sealed)
    # As if the job had been killed between logging step 3 and saving it.
    RunFolder(folder).checkpoint_path(3).rename(tmp_path / "lost")
    result = runs.train(tiny_shards, folder, *settings, ranks=1, environment=sealed)
    assert "step-00000002" in result.output

    ids, history = offline_runs(folder)
    assert ids == [json.loads((folder / "wandb.json").read_text())["id"]] * 2
    assert [row["step"] for row in history] == [1, 2, 3, 4, 5, 6]
    for theirs, ours in zip(history, runs.metrics(folder), strict=True):
        assert {key: theirs[key] for key in ours} == ours
        assert theirs["perf/sample_segments_per_s"] > 0
    pictured = {row["step"]: row["eval/boards.path"] for row in history if "eval/exact" in row}
    assert list(pictured) == [3, 6]
    for path in pictured.values():
        picture = Image.open(next(folder.glob(f"wandb/offline-run-*/files/{path}")))
        assert len(picture.convert("RGB").getcolors(2**24)) > 10


@pytest.mark.slow
def test_after_a_real_kill_wandb_holds_each_step_once(sealed, tiny_shards, tmp_path):
    run = RunFolder(tmp_path / "run")
    settings = ["wandb.enabled=true", "run.checkpoint_every=20", "train.max_steps=40"]
    job = runs.start(tiny_shards, run.path, *settings, environment=sealed)
    try:
        wait_until(lambda: len(run.metrics()) >= 23 or not job.alive)
    finally:
        job.kill()
    assert (
        "step-00000020" in runs.train(tiny_shards, run.path, *settings, environment=sealed).output
    )
    ids, history = offline_runs(run.path)
    (killed,) = run.path.glob("wandb/killed-offline-run-*/*.wandb")
    assert ids == [killed.stem.removeprefix("run-")]
    assert [row["step"] for row in history] == list(range(1, 41))
    assert [row["loss/lm"] for row in history] == [row["loss/lm"] for row in run.metrics()]


def test_online_a_resume_continues_the_run_from_the_servers_last_step(
    sealed, tmp_path, monkeypatch, capfd, caplog
):
    with server() as (url, sent):
        monkeypatch.setenv("WANDB_MODE", "online")
        monkeypatch.setenv("WANDB_BASE_URL", url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        with logging_to(tmp_path / "run") as take:
            take(1, 2, 3)
        RunFolder(tmp_path / "run").rewind_metrics(1)
        with logging_to(tmp_path / "run") as take:
            take(2, 3, 4)
    out, err = capfd.readouterr()
    assert (out, sent["steps"], len(set(sent["ids"]))) == ("", [1, 2, 3, 4], 1), err
    assert "warning" not in (err + caplog.text).lower()


@pytest.mark.slow
def test_the_sigterm_that_slurm_sends_to_every_process_loses_no_step(
    sealed, tmp_path, monkeypatch, caplog
):
    folder = tmp_path / "run"
    with server() as (url, sent):
        monkeypatch.setenv("WANDB_MODE", "online")
        monkeypatch.setenv("WANDB_BASE_URL", url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        with logging_to(folder) as take:
            take(1, 2)
            wait_until(lambda: "wandb: http" in caplog.text, timeout=100)
            service().terminate()
            take(3)
    assert sent["steps"] == [1, 2, 3], caplog.text


def test_without_a_network_it_says_so_and_logs_offline(
    sealed, tmp_path, monkeypatch, capfd, caplog
):
    monkeypatch.setenv("WANDB_MODE", "online")
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    with logging_to(tmp_path / "run") as take:
        take(1, 2)
    out, err = capfd.readouterr().out, caplog.text
    assert not out
    assert f"cannot reach {sealed['WANDB_BASE_URL']}" in err and "wandb sync" in err
    assert [row["loss/total"] for row in offline_runs(tmp_path / "run")[1]] == [1, 0.5]


def test_without_a_login_it_says_so_and_logs_offline(sealed, tmp_path, monkeypatch, capfd, caplog):
    with server() as (url, sent):
        monkeypatch.setenv("WANDB_MODE", "online")
        monkeypatch.setenv("WANDB_BASE_URL", url)
        with logging_to(tmp_path / "run") as take:
            take(1)
    out, err = capfd.readouterr().out, caplog.text
    assert not out and not sent["ids"]
    assert "not logged in" in err
    assert len(offline_runs(tmp_path / "run")[1]) == 1


def test_a_wandb_that_hangs_and_dies_stops_no_step_and_is_started_again(sealed, tmp_path):
    folder = tmp_path / "run"
    with logging_to(folder) as take:
        wait_until(lambda: any(folder.glob("wandb/offline-run-*/*.wandb")))
        service().send_signal(signal.SIGSTOP)
        take(*range(1, 1501))
        service().kill()
        take(1501, 1502)
    assert [row["step"] for row in offline_runs(folder)[1]] == list(range(1, 1503))


def test_a_wandb_that_cannot_start_warns_once_and_a_resume_catches_up(
    sealed, tmp_path, caplog, monkeypatch
):
    folder = tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "wandb", None)
        with logging_to(folder) as take:
            take(1, 2, 3)
    (warning,) = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert "training goes on" in warning.message
    with logging_to(folder) as take:
        take(4)
    assert [row["step"] for row in offline_runs(folder)[1]] == [1, 2, 3, 4]


def without_wandb(rank):
    sys.modules["wandb"] = None


def test_turned_off_it_writes_nothing_and_imports_no_wandb(tiny_shards, tmp_path):
    result = runs.train(tiny_shards, tmp_path, "train.max_steps=1", ranks=1, prepare=without_wandb)

    assert "wandb" not in result.output.replace(str(tmp_path), "")
    assert not list(tmp_path.glob("*wandb*"))
