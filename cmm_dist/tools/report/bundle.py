"""What a bug report needs of a run, in one archive: no weights, no puzzles and no secrets."""

import io
import json
import os
import platform
import re
import subprocess
import tarfile
import time
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.utils.outputs import OutputFile
from cmm_dist.utils.urls import without_secrets

_NAME = "cmm-report"  # of the folder in the archive; gzip's header records it too
_BUNDLE = OutputFile(
    "cmm report --bundle", rb"\x1f\x8b.{8}%b\.tar\x00" % _NAME.encode(), (".tar.gz", ".tgz")
)
_LINES, _BYTES = 300, 2**18  # of a log's end
_SECRET = (
    r"\w*(?:secret|passw(?:or)?d|credentials?|(?<![a-z])(?:token|key|auth)(?![a-z])|apikey)\w*"
)
_NAMED_SECRET = re.compile(rf"""(?i)\b({_SECRET}["']?(?:: |=))("[^"\n]*"|'[^'\n]*'|[^\s,}}]+)""")
_KNOWN_SECRET = re.compile(r"\b(hf_\w{20,}|wandb_v\w{20,}|A[KS]IA\w{16}|[0-9a-f]{40}\b|Bearer \S+)")
# An error may quote a board: a long run of cells, as digits, in lists, or as a drawing.
_BOARD = re.compile(r"(?:\d{1,3}[ ,\[\]\n]+){15,}\d+|[\d.]{16,}|#[#SGo. \n]{15,}#")
_GPUS = "--query-gpu=name,compute_cap,memory.total,driver_version"


def _cleaned(text: str) -> str:
    for name, value in os.environ.items():
        if re.fullmatch(_SECRET, name, re.IGNORECASE) and len(value) >= 8:
            text = text.replace(value, "REMOVED")
    text = _KNOWN_SECRET.sub("REMOVED", without_secrets(text))
    return _NAMED_SECRET.sub(r'\1"REMOVED"', text)


def _end_of(path: Path) -> str:
    with path.open("rb") as file:
        is_cut = file.seek(max(0, path.stat().st_size - _BYTES))
        lines = file.read().decode(errors="replace").splitlines(keepends=True)
    return _BOARD.sub("REMOVED", "".join(lines[bool(is_cut) :][-_LINES:]))


def _this_machine() -> str:
    """Describe this machine, which may be a login node. The ranks' devices are in their logs."""
    try:
        asked = ["nvidia-smi", _GPUS, "--format=csv"]
        gpus = subprocess.run(asked, capture_output=True, text=True, timeout=20, check=False).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        gpus = f"nvidia-smi does not answer: {error}"
    facts = {
        "system": platform.platform(),
        "python": platform.python_version(),
        "cpus": os.cpu_count(),
        "gpus": gpus.splitlines(),
        "packages": sorted({f"{each.name} {each.version}" for each in distributions()}),
    }
    return json.dumps(facts, indent=2) + "\n"


def _members(run: RunFolder) -> Iterator[tuple[str, str]]:
    """Files are taken as text, since a damaged one may be the bug."""
    yield "machine.json", _this_machine()
    for name in ("run.json", "config.yaml", run.metrics_file.name):
        if (run.path / name).is_file():
            yield name, (run.path / name).read_text(errors="replace")
    for path in sorted(filter(Path.is_file, run.logs.glob("*.log"))):
        yield f"logs/{path.name}", _end_of(path)
    if failures := sorted(run.logs.glob("*.failure")):
        yield "failure.txt", "\n".join(f"{path.stem}: {_end_of(path)}" for path in failures)


def write_bundle(folder: Path, out: Path) -> list[str]:
    """Write the archive, and return the names of the files in it."""
    run, out = RunFolder(folder), _BUNDLE.check(out)
    if not (run.is_run() or run.logs.is_dir()):  # a run that failed to start has only its logs
        raise UserError(f"{run.path} is not a run folder: it has no run.json and no logs")
    content = io.BytesIO()
    try:
        with tarfile.open(f"{_NAME}.tar", "w:gz", content) as archive:
            for name, text in _members(run):
                member, data = tarfile.TarInfo(f"{_NAME}/{name}"), _cleaned(text).encode()
                member.size, member.mtime = len(data), int(time.time())
                archive.addfile(member, io.BytesIO(data))
            names = [name.partition("/")[2] for name in archive.getnames()]
    except OSError as error:
        raise UserError(f"cannot pack {run.path} into {out}: {error}") from None
    _BUNDLE.write(out, content.getvalue())
    return names
