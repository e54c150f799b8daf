"""Shards behind a URL, from a web server that these tests start and make misbehave."""

import contextlib
import json
import os
import shutil
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.shards import remote
from cmm_dist.data.shards.manifest import MANIFEST
from cmm_dist.data.shards.remote import fetch_shards
from cmm_dist.errors import TransientError, UserError
from tests import runs

SHARD = "train-000000.tar"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name, _, query = self.path.removeprefix("/shards/").partition("?")
        if query != self.server.query or "Authorization" in self.headers:
            return self.send_error(403)
        self.server.asked[name] += 1
        fault = self.server.faults.pop(0) if name == SHARD and self.server.faults else None
        if isinstance(fault, int) or not (self.server.folder / name).exists():
            return self.send_error(fault or 404)
        body = (self.server.folder / name).read_bytes()
        if fault == "endless":
            self.send_response(200)
            self.end_headers()
            with contextlib.suppress(OSError):
                for self.server.megabytes in range(1000):
                    self.wfile.write(bytes(2**20))
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[:100], "altered": body[:-1] + b"x", None: body}[fault])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tiny_shards, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(remote, "_PAUSES_S", (0,) * 5)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder = shutil.copytree(tiny_shards, tmp_path / "served")
        server.url = f"http://127.0.0.1:{server.server_port}/shards"
        server.asked, server.faults, server.query = Counter(), [], ""
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_a_busy_server_a_cut_reply_and_an_altered_one_are_tried_again(server):
    server.faults = [503, "cut", 429, "altered"]

    assert contents(fetch_shards(server.url + "/")) == contents(server.folder)
    assert server.asked[SHARD] == 5


def test_a_shard_is_fetched_once_and_again_only_if_its_copy_is_damaged(server):
    folder = fetch_shards(server.url)
    (folder / SHARD).write_bytes((folder / SHARD).read_bytes()[:-1] + b"x")

    assert contents(fetch_shards(server.url)) == contents(server.folder)
    assert (server.asked[SHARD], server.asked["test-000000.tar"]) == (2, 1)


@pytest.mark.parametrize(
    ("faults", "kind", "message"),
    [
        ([404], UserError, "there is no such file"),
        ([403], UserError, "access is refused"),
        (["altered"] * 2, UserError, "does not match its checksum"),
        ([503] * 6, TransientError, "in 6 tries"),
    ],
)
def test_a_shard_that_cannot_be_had_is_named_and_leaves_no_part_behind(
    server, tmp_path, faults, kind, message
):
    server.faults = list(faults)

    with pytest.raises(kind, match=f"{server.url}/{SHARD}.*{message}"):
        fetch_shards(server.url)

    assert server.asked[SHARD] == len(faults) and not list(tmp_path.glob(f"cache/**/*{SHARD}*"))


def test_a_signed_url_keeps_its_query_as_spelled_and_no_message_shows_it(server, capsys, caplog):
    server.query, server.faults = "sp=r&sig=a%2Fb%2B%3D~secret", [503]

    assert contents(fetch_shards(f"{server.url}/?{server.query}")) == contents(server.folder)
    with pytest.raises(UserError, match="access is refused") as refusal:
        fetch_shards(f"{server.url}?sig=other-secret")

    told = capsys.readouterr().err + caplog.text + str(refusal.value)
    assert "Trying again" in told and "secret" not in told


def test_a_public_bucket_needs_no_credentials(server, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.url.removesuffix("/shards"))

    assert contents(fetch_shards("s3://shards")) == contents(server.folder)


def test_a_second_node_leaves_a_whole_manifest_in_a_shared_cache_where_it_is(server):
    """On NFS, a replaced file is stale to those who have it open."""
    with (manifest := fetch_shards(server.url) / MANIFEST).open() as being_read:
        remote._cached.cache_clear()
        fetch_shards(server.url)
        assert os.path.samestat(manifest.stat(), os.fstat(being_read.fileno()))

    manifest.write_text("damaged")
    remote._cached.cache_clear()
    assert contents(fetch_shards(server.url)) == contents(server.folder)


def test_a_shard_that_is_longer_than_its_manifest_says_is_not_fetched_to_its_end(server):
    server.faults = ["endless"]

    with pytest.raises(UserError, match=f"{SHARD}: it is longer than the [0-9,]+ bytes"):
        fetch_shards(server.url)

    assert server.megabytes < 100


def test_a_page_in_place_of_the_manifest_is_refused_by_its_url(server):
    (server.folder / MANIFEST).write_text("<html>Please log in</html>")

    with pytest.raises(UserError, match=server.url):
        fetch_shards(server.url)


def test_an_unknown_kind_of_url_is_refused(server):
    with pytest.raises(UserError, match="cannot open nosuch://bucket"):
        fetch_shards("nosuch://bucket")


def test_a_run_begun_on_a_url_is_scored_from_it_and_resumes_from_a_folder(
    server, tiny_shards, tmp_path
):
    node = {"XDG_CACHE_HOME": str(tmp_path / "node"), "no_proxy": "127.0.0.1"}
    runs.train(server.url, run := tmp_path / "run", "train.max_steps=1", environment=node)
    assert server.asked[SHARD] == 1  # for two ranks

    options = {"split": "validation", "limit": 11, "segments": 2, "precision": "fp32"}
    report = cmm_dist.evaluate(run, server.url, **options)

    assert report["cell"] == runs.metrics(run)[-1]["eval/cell"] and server.asked[SHARD] == 1
    assert "resuming" in runs.train(tiny_shards, run, "train.max_steps=2", ranks=1).output


def test_the_plan_takes_the_task_from_a_url_and_fetches_no_shard(server, capsys):
    assert main(["plan", "--config=demo", f"data.path={server.url}", "--json"]) == 0

    assert json.loads(capsys.readouterr().out)["task"] == "4x4 Sudoku"
    assert set(server.asked) == {MANIFEST}
