import json
import subprocess
import sys

import pytest
import torch

from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.storage import card
from cmm_dist.storage import model_folder as store
from cmm_dist.storage.describe import describe_model
from cmm_dist.storage.run_folder import RunFolder
from tests.evaluation.stand_ins import tiny_network


def export(folder, network, **notes):
    store.export_model(folder, network.config, network.task, network.state_dict(), notes)
    return folder


def same(network, other):
    ours, theirs = network.state_dict(), other.state_dict()
    return list(ours) == list(theirs) and all(torch.equal(ours[k], theirs[k]) for k in ours)


def test_an_export_loads_as_the_network_that_was_written(tmp_path):
    network = tiny_network(mixer="attention", initial_state="fixed", h_layers=1)
    loaded = store.load_network(export(tmp_path / "a" / "b", network, step=3, exact=1e-5))
    assert same(loaded, network)
    assert (loaded.config, loaded.task) == (network.config, network.task)
    assert store.read_notes(tmp_path / "a" / "b") == {"step": 3, "exact": 1e-5}


def test_the_weights_file_depends_on_the_weights_alone(tmp_path):
    network = tiny_network()
    backwards = dict(reversed(network.state_dict().items()))
    store.export_model(tmp_path / "b", network.config, network.task, backwards, {"step": 2})
    first = export(tmp_path / "a", network, step=1) / card.WEIGHTS
    assert first.read_bytes() == (tmp_path / "b" / card.WEIGHTS).read_bytes()


def test_after_kills_at_any_writes_the_folder_loads_with_its_weights_own_notes(
    tmp_path, monkeypatch
):
    networks = [tiny_network(hidden_size=8 + 2 * step) for step in range(3)]
    write, left = store.write_atomically, []

    def write_or_die(path, content):
        if not left:
            raise KeyboardInterrupt
        left.pop()
        write(path, content)

    monkeypatch.setattr(store, "write_atomically", write_or_die)
    seen = set()
    for first in range(3):
        for second in range(3):
            left[:] = range(3)
            folder = export(tmp_path / f"{first}{second}", networks[0], step=0)
            for step, writes in ((1, first), (2, second)):
                left[:] = range(writes)
                with pytest.raises(KeyboardInterrupt):
                    export(folder, networks[step], step=step)
                seen.add(found := store.read_notes(folder)["step"])
                assert same(store.load_network(folder), networks[found])
    assert seen == {0, 1, 2}
    left[:] = range(2)
    with pytest.raises(KeyboardInterrupt):
        export(tmp_path / "new", networks[0])
    assert not (tmp_path / "new").exists()


def test_a_reader_that_is_overtaken_by_exports_gets_the_new_model(tmp_path, monkeypatch):
    newer, read = tiny_network(seed=1), card._read
    export(tmp_path / "m", tiny_network())

    def export_between_the_two_reads(path):
        if path.name == card.WEIGHTS:
            monkeypatch.setattr(card, "_read", read)
            export(tmp_path / "m", newer)
        return read(path)

    monkeypatch.setattr(card, "_read", export_between_the_two_reads)
    assert same(store.load_network(tmp_path / "m"), newer)


def flip_last_bit(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


@pytest.mark.parametrize("reader", [store.load_network, describe_model])
def test_one_flipped_bit_is_found(tmp_path, reader):
    flip_last_bit(export(tmp_path / "m", tiny_network()) / card.WEIGHTS)
    with pytest.raises(UserError, match="fails the checksum"):
        reader(str(tmp_path / "m"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version: 2", "format_version: 3\nnovelty: 1", "version 3.*upgrade"),
        ("  layers: 1", "  layers: 2", "missing: low.1.channel_in"),
        ("prefix_len: 1", "prefix_len: 0", "extra: ends.prefix"),
        ("hidden_size: 8", "hidden_size: 4", r"ends.head is \[6, 8\], not \[6, 4\]"),
        ("mixer: mlp", "mixer: conv", "model.mixer"),
        ("task: sudoku", "task: [", "damaged"),
    ],
)
def test_a_config_that_does_not_fit_is_refused_with_the_cause(tmp_path, old, new, cause):
    config = export(tmp_path / "m", tiny_network()) / card.CARD
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(UserError, match=cause):
        store.load_network(tmp_path / "m")


def test_a_model_is_found_by_run_folder_or_shipped_name(tmp_path, monkeypatch):
    monkeypatch.setattr(card, "SHIPPED", tmp_path / "shipped")
    shipped, trained = tiny_network(seed=1), tiny_network(seed=2)
    export(tmp_path / "shipped" / "little", shipped)
    RunFolder(tmp_path).write_facts({})
    with pytest.raises(UserError, match="no model/ yet"):
        store.load_network(tmp_path)
    export(tmp_path / "model", trained)
    assert same(store.load_network("little"), shipped)
    assert same(store.load_network(tmp_path), trained)
    with pytest.raises(UserError, match=r"does not exist.*\(little\)"):
        store.load_network("litle")
    with pytest.raises(UserError, match="cmm import"):
        store.load_network(tmp_path / "run.json")
    assert describe_model(str(tmp_path / "shipped")) is None


def test_a_run_is_described_and_its_damage_is_named(tmp_path):
    run = RunFolder(tmp_path)
    run.write_config(Config())
    run.write_facts({"status": "running", "step": 20})
    run.append_metrics({"step": 10, "eval/exact": 0.25})
    run.append_metrics({"step": 20, "loss/total": 1.5})
    export(run.model, tiny_network(), step=20)
    found = json.loads(json.dumps(describe_model(str(tmp_path))))
    assert (found["status"], found["last_eval"]) == ("running", {"step": 10, "exact": 0.25})
    assert found["exports"]["model"]["notes"] == {"step": 20}
    run.checkpoint_path(20).mkdir(parents=True)
    with pytest.raises(UserError, match=r"step-00000020 lacks.*\nIntact.*model"):
        describe_model(str(tmp_path))


def test_the_package_and_a_description_need_no_torch(tmp_path):
    network = tiny_network(initial_state="fixed")
    script = (
        "import sys, cmm_dist.storage.describe as d;"
        "print(d.describe_model(sys.argv[1])['parameters'], 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, export(tmp_path / "m", network)]
    output = subprocess.check_output(command, text=True)
    assert output.split() == [str(network.parameter_count()), "False"]
