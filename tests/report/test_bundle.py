"""`cmm report RUN --bundle FILE`."""

import json
import tarfile

import pytest
import yaml

from cmm_dist.cli import main
from cmm_dist.distributed.rank_log import keeping_log
from cmm_dist.storage.run_folder import RunFolder
from tests import runs

PUZZLE = "1..4341221434321"
SECRETS = ["hunter2-of-the-environment", "signature123", "basic-password", "hf_" + "x" * 34]


def pack(run, out):
    assert main(["report", str(run), "--bundle", str(out)]) == 0
    with tarfile.open(out) as archive:
        return {m.name.partition("/")[2]: archive.extractfile(m).read().decode() for m in archive}


def _rank_1_fails_in_its_second_step(rank):
    from cmm_dist.distributed import rank as ranks
    from cmm_dist.training.trainer import Trainer
    from cmm_dist.utils.log import log

    real, ranks._RANK_0_SPEAKS_FIRST_S = Trainer.step, 0

    def step(trainer, *arguments):
        report = real(trainer, *arguments)
        if rank and trainer.progress.step == 2:
            log.warning("a warning of rank 1")
            url = f"https://me:{SECRETS[2]}@host/shards?sig={SECRETS[1]}"
            raise ValueError(f"planted: {PUZZLE} {[*range(1, 5)] * 4} {url} {SECRETS[::3]}")
        return report

    Trainer.step = step


def test_a_failed_runs_bundle_tells_what_happened_and_holds_no_secret_or_puzzle(
    tiny_shards, tmp_path, monkeypatch
):
    job = runs.start(tiny_shards, tmp_path / "run", prepare=_rank_1_fails_in_its_second_step)
    assert "a warning of rank 1" not in job.finish().output
    monkeypatch.setenv("SOME_API_KEY", SECRETS[0])

    files = pack(tmp_path / "run", tmp_path / "bug.tar.gz")

    logs = {"logs/rank-0.log", "logs/rank-1.log", "failure.txt"}
    assert set(files) == {"machine.json", "run.json", "config.yaml", "metrics.jsonl", *logs}
    assert "a warning of rank 1" in files["logs/rank-1.log"] and "CPU" in files["logs/rank-1.log"]
    assert "rank-1: " in files["failure.txt"] and "ValueError: planted" in files["failure.txt"]
    for name in ("run.json", "config.yaml", "metrics.jsonl"):
        assert files[name] == (tmp_path / "run" / name).read_text()
    assert any(name.startswith("torch ") for name in json.loads(files["machine.json"])["packages"])
    everything = "".join(files.values())
    assert [word for word in [*SECRETS, PUZZLE, "1, 2, 3, 4"] if word in everything] == []


def test_settings_lose_their_secrets_and_an_earlier_starts_failure_is_not_todays(tmp_path):
    with pytest.raises(ValueError, match="old"), keeping_log(RunFolder(tmp_path), 0, "CPU"):
        raise ValueError("old")
    with keeping_log(RunFolder(tmp_path), 0, "CPU"):
        pass
    settings = {"path": "https://host/shards?sig=abc", "api_key": "abc", "tokens": 81}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))

    files = pack(tmp_path, tmp_path / "bug.tgz")

    expected = {"path": "https://host/shards", "api_key": "REMOVED", "tokens": 81}
    assert yaml.safe_load(files["config.yaml"]) == expected and "failure.txt" not in files
    assert "ValueError: old" in files["logs/rank-0.log"]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (". --bundle run.json", "must end in .tar.gz"),
        (". --bundle bug.tar.gz", "is not a run folder"),
        (". . --bundle bug.tar.gz", "one run"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, monkeypatch, capsys, words, complaint):
    monkeypatch.chdir(tmp_path)

    assert main(["report", *words.split()]) == 2
    assert complaint in capsys.readouterr().err and not list(tmp_path.iterdir())
