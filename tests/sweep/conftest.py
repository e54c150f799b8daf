import pytest
import yaml

from tests.runs import TINY


@pytest.fixture
def sweep_file(tmp_path, tiny_shards):
    """Writes a sweep of the tiny model into tmp_path/out, with the given lines added."""

    def write(lines, **changes):
        settings = dict(word.split("=") for word in TINY) | {"data.path": str(tiny_shards)}
        head = {"base": "demo", "out": str(tmp_path / "out"), "settings": settings | changes}
        (path := tmp_path / "sweep.yaml").write_text(yaml.safe_dump(head) + lines)
        return path

    return write
