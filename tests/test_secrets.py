"""A URL's password and signature are used for downloading, and are never stored or shown."""

import base64
import functools
import json
import logging
import shutil
import tarfile
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.cli.batch import command_from
from cmm_dist.config.loader import dump_config, replace_settings, settings_of
from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.sweep import slurm
from cmm_dist.tools.sweep.expand import expand
from cmm_dist.training.resume import checkpoint_to_resume
from cmm_dist.utils.log import log
from cmm_dist.utils.urls import without_secrets
from tests import runs

RELEASE = Path(__file__).parent / "fixtures" / "v1-third"
SECRETS = (b"PASSWORD", b"SIGNATURE")
SIGNED = "http://me:PASSWORD@127.0.0.1/shards?sig=SIGNATURE"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("http://me:PASS@host/x?sig=KEY", "http://host/x"),
        ("https://TOKEN@host:8080/x?a=1&sig=a%2Fb.", "https://host:8080/x"),
        ("HTTP://me:P@SS@host/x", "HTTP://host/x"),
        ("s3://ID:SE/CRET@bucket/x", "s3://bucket/x"),
        ("http://host?to=me@host&sig=KEY", "http://host"),
        ("https://host/my shards?sig=KEY", "https://host/my shards"),
        ("no model http:/me:PASS@host/x?sig=KEY here", "no model http:/host/x here"),
        (
            "at http://a:b@host/x?KEY: 403, url='http://h/x?s=KEY'.",
            "at http://host/x: 403, url='http://h/x'.",
        ),
        ("data.path=http://host/x?sig=KEY run.dir=a", "data.path=http://host/x run.dir=a"),
    ],
)
def test_a_url_loses_its_password_and_its_query(text, expected):
    assert without_secrets(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "hf://owner/name@refs/pr/1/model",
        "http://host:8080/mail@example",
        "abfs://container@account.dfs.core.windows.net/shards",
        "C:/Users/me@work/what?",
        "http://host/x is unknown. Did you mean data.path?",
    ],
)
def test_other_text_is_left_alone(text):
    assert without_secrets(text) == text


def leaks(*places):
    """The files under the folders, and the texts, that hold a secret."""
    contents = {}
    for place in places:
        if isinstance(place, str):
            contents[place] = place.encode()
        else:
            contents |= {path: path.read_bytes() for path in place.rglob("*") if path.is_file()}
    return [name for name, content in contents.items() if any(s in content for s in SECRETS)]


def test_settings_errors_and_logs_leave_them_out_but_a_config_keeps_them():
    config = cmm_dist.load_config("demo", {"data.path": SIGNED})
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    log.addHandler(handler)
    log.warning("reading %s", SIGNED)
    log.removeHandler(handler)
    with pytest.raises(UserError) as refused:
        cmm_dist.load_config("demo", {"optim.lr": SIGNED})

    assert said == ["reading http://127.0.0.1/shards"]
    assert settings_of(config)["data.path"] == "http://127.0.0.1/shards"
    assert leaks(dump_config(config), repr(config), repr(refused.value)) == []
    assert replace_settings(config, {"run.seed": 1}).data.path == SIGNED


@pytest.mark.parametrize("words", [[SIGNED], ["train", "--ranks", SIGNED]])
def test_a_refused_argument_is_quoted_without_them(words, capsys):
    with pytest.raises(SystemExit):
        main(words)

    said = capsys.readouterr().err
    assert "http://127.0.0.1/shards" in said and leaks(said) == []


class Guarded(SimpleHTTPRequestHandler):
    """Serves files only to a request that has both the password and the current signature."""

    def do_GET(self):
        login = "Basic " + base64.b64encode(b"me:PASSWORD").decode()
        if self.headers["Authorization"] == login and self.path.endswith(self.server.query):
            super().do_GET()
        else:
            self.send_error(403)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    handler = functools.partial(Guarded, directory=RELEASE)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.query = "?sig=SIGNATURE"
        server.url = f"http://me:PASSWORD@127.0.0.1:{server.server_port}/shards"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def shown_by_commands(run, out, capsys):
    """Everything that the commands which read a run print, or write into `out`."""
    out.mkdir()
    for words in (
        ["inspect", run, "--json"],
        ["table", run],
        ["report", run, "--out", out / "report.html"],
        ["report", run, "--bundle", out / "bundle.tar.gz"],
    ):
        assert main(list(map(str, words))) == 0
    with tarfile.open(out / "bundle.tar.gz") as bundle:
        packed = [bundle.extractfile(member).read().decode() for member in bundle]
    return [out, *packed, *capsys.readouterr(), repr(RunFolder(run).config())]


def test_a_run_stores_none_and_resumes_with_a_renewed_signature(server, tmp_path, capsys):
    run, cache = tmp_path / "run", {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    options = {"ranks": 1, "environment": cache}
    first = runs.train(
        server.url + server.query, run, "train.max_steps=1", "wandb.enabled=true", **options
    )
    server.query = "?sig=SIGNATURE-renewed"
    url = server.url + server.query

    refused = runs.start(url, run, "optim.lr=0.5", **options).finish()
    second = runs.train(url, run, "train.max_steps=2", **options)
    assert main(["train", "--config", str(run / "config.yaml")]) == 2
    assert "give data.path again" in capsys.readouterr().err
    assert main(["eval", str(run), url, "--json", "--segments=1"]) == 0

    assert "cannot resume" in refused.output and "resuming from" in second.output
    assert list(run.rglob("*.wandb"))
    shown = shown_by_commands(run, tmp_path / "out", capsys)
    assert leaks(tmp_path, first.output, refused.output, second.output, *shown) == []


def test_a_run_that_a_release_stored_with_them_is_shown_without(tmp_path, capsys):
    run = RunFolder(shutil.copytree(RELEASE / "weights", tmp_path / "run"))
    assert leaks(run.path)
    config = run.path / "config.yaml"  # so that the report asks no server for the shards
    config.write_text(config.read_text().replace("http://", "nowhere://"))

    with pytest.raises(UserError, match="other shards") as refused:
        checkpoint_to_resume(run, cmm_dist.load_config(config), "another checksum")

    assert leaks(str(refused.value), *shown_by_commands(run.path, tmp_path / "out", capsys)) == []


def sweep_file(tmp_path, urls):
    settings = dict(word.split("=") for word in [*runs.TINY, "train.max_steps=1"])
    sweep = {"base": "demo", "out": str(tmp_path / "work" / "sweep"), "settings": settings}
    sweep |= {"grid": {"data.path": urls}, "score": {"segments": 1, "dynamics": 0}}
    (tmp_path / "sweep.yaml").write_text(json.dumps(sweep))
    return tmp_path / "sweep.yaml"


def test_a_sweep_hands_them_to_its_runs_and_stores_none(server, tmp_path, capsys):
    assert main(["sweep", str(sweep_file(tmp_path, [server.url + server.query]))]) == 0

    names = " ".join(map(str, (tmp_path / "work").rglob("*")))
    assert "model.safetensors" in names
    assert leaks(tmp_path / "work", names, *capsys.readouterr()) == []


def test_a_slurm_array_gets_them_through_its_environment(tmp_path, monkeypatch):
    sweep = expand(sweep_file(tmp_path, ["data/plain", SIGNED]))
    sweep.folder.mkdir(parents=True)
    sbatch = tmp_path / "sbatch"
    sbatch.write_text(f"#!/bin/sh\n/usr/bin/env -0 > {tmp_path}/environment; echo 7\n")
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))

    slurm.submit(sweep.folder, sweep.jobs, None, [])

    for variable in (tmp_path / "environment").read_text().split("\0"):
        if variable.startswith("CMM_"):
            monkeypatch.setenv(*variable.split("=", 1))
    for index, own in enumerate([[], [f"data.path={SIGNED}"]]):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(index))
        assert command_from([])[3:] == own
    assert leaks(sweep.folder) == []
