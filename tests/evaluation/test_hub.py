"""`hf://` addresses, against a stand-in for Hugging Face on this machine."""

import hashlib
import http.server
import json
import os
import re
import subprocess
import sys
import threading

import pytest

from cmm_dist.storage.model_folder import export_model
from tests.evaluation.stand_ins import tiny_network
from tests.evaluation.test_official import save

COMMIT = "a" * 40
# The library reads its address when it is imported, so the commands get a process of their own.
SCRIPT = """
import contextlib, io, json, sys, time
time.sleep = lambda _: None  # between the library's own tries
from huggingface_hub import constants
from cmm_dist.cli import main
for words in json.loads(sys.argv[1]):
    constants.HF_HUB_OFFLINE = words[0] == "offline"
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        status = main(words[constants.HF_HUB_OFFLINE:])
    print(json.dumps([status, text.getvalue()]))
"""
PUZZLE = "1..4341221434321"
CASES = {
    "inspect hf://me/model": (0, "size +4"),
    f"solve {PUZZLE} --model hf://me/model@main --segments 1": (1, "Puzzle 1: unsolved"),
    "inspect hf://models/me/run@main/model": (0, "size +4"),
    "inspect hf://datasets/me/model": (2, "is a dataset on Hugging Face, and not a model"),
    "inspect hf://me/run": (0, "size +4"),
    "offline inspect hf://me/run": (0, "size +4"),
    "inspect hf://me/run/model": (0, "size +4"),
    "import hf://me/trm --out a": (0, "a: 9x9 Sudoku.*step_7"),
    "import hf://me/many/old --out b": (0, "b: 9x9 Sudoku.*step_7"),
    "import hf://me/many/new/step_7 --out c": (0, "c: 9x9 Sudoku.*step_7"),
    "import hf://me/many --out d": (2, r"several checkpoints \(new/step_7, old/step_7\)"),
    "import hf://me/model --out d": (2, "has no all_config.yaml"),
    "inspect hf://me/trm": (2, "cmm import hf://me/trm"),
    "inspect hf://me/nothing": (2, "does not exist, or it is private"),
    "offline inspect hf://me/other": (2, "offline"),
    "inspect hf://me/run@refs/pr/1": (0, "size +4"),
    "inspect hf://me/run@refs/pr/1/model": (0, "size +4"),
    "inspect hf://me/run@refs%2Fpr%2F1/model": (0, "size +4"),
    "inspect hf://me/run@refs/pr/2": (2, "no such revision"),
    "inspect hf://status/403": (2, "status 403: your HF_TOKEN"),
    "inspect hf://status/429": (2, "status 429: it has had too many requests"),
    "inspect hf://status/503": (2, "status 503: it is down"),
    "inspect hf://me": (2, "not of the form hf://OWNER/NAME"),
}


def handler_for(root):
    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            name, revision, file = re.fullmatch(
                r"(?:/api/models)?/(\w+/\w+)(?:/resolve/([^/]+)/(.*))?", self.path.partition("?")[0]
            ).groups()
            folder, content, error = root / name, b"", None
            if name.startswith("status/"):
                self.send_error(int(folder.name))
                return content
            if not folder.is_dir():
                error = "RepoNotFound"
            elif revision not in (None, "main", COMMIT, "refs%2Fpr%2F1"):
                error = "RevisionNotFound"
            elif file is None:
                files = sorted(str(p.relative_to(folder)) for p in folder.rglob("*") if p.is_file())
                listed = [{"rfilename": file} for file in files]
                content = json.dumps({"id": name, "sha": COMMIT, "siblings": listed}).encode()
            elif (folder / file).is_file():
                content = (folder / file).read_bytes()
            else:
                error = "EntryNotFound"
            self.send_response(404 if error else 200)
            if error:
                self.send_header("X-Error-Code", error)
            self.send_header("X-Repo-Commit", COMMIT)
            self.send_header("ETag", f'"{hashlib.sha1(content).hexdigest()}"')
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

    return Hub


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    root, network = tmp_path_factory.mktemp("hub"), tiny_network()
    for folder in ("me/model", "me/run/model"):
        export_model(root / folder, network.config, network.task, network.state_dict(), {})
    (root / "me/run/config.yaml").write_text("optim: {}")
    for folder in ("me/trm", "me/many/old", "me/many/new"):
        (root / folder).mkdir(parents=True)
        save(root / folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler_for(root)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = {key: value for key, value in os.environ.items() if not key.startswith("HF_")} | {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(root / "cache"),
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "no_proxy": "127.0.0.1",
        }
        command = [sys.executable, "-c", SCRIPT, json.dumps([case.split() for case in CASES])]
        output = subprocess.check_output(command, cwd=root, env=env, text=True, timeout=600)
        server.shutdown()
    return dict(zip(CASES, map(json.loads, output.splitlines()), strict=True))


@pytest.mark.parametrize("command", CASES)
def test_a_model_or_a_checkpoint_comes_from_its_address(outcomes, command):
    (status, text), (expected, pattern) = outcomes[command], CASES[command]
    assert status == expected and re.search(pattern, text), text
