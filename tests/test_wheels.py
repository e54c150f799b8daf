"""`make wheels`, on a made-up project whose packages lie in a local folder."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "scripts" / "wheels.py"
# A build backend that needs nothing from an index: it hands over a wheel that is already built.
BACKEND = """
import shutil
def build_wheel(folder, *_, **__):
    shutil.copy("ours-1-py3-none-any.whl", folder)
    return "ours-1-py3-none-any.whl"
"""
PYPROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
[project]
dependencies = ["torch>=2.11,<2.15"]
"""


def write_wheel(folder, name, version, *requires):
    info = f"{name}-{version}.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    lines += ["Provides-Extra: gpu-check", *(f"Requires-Dist: {other}" for other in requires)]
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{info}/METADATA", "\n".join(lines))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


def test_the_wheels_are_all_that_the_node_lacks_and_never_torch(tmp_path):
    (tmp_path / "backend.py").write_text(BACKEND)
    (tmp_path / "pyproject.toml").write_text(PYPROJECT)
    (index := tmp_path / "index").mkdir()
    write_wheel(tmp_path, "ours", 1, "torch>=2.11,<2.15", "engine", "arrays", "types>=2")
    write_wheel(index, "engine", 1, "torch", "parser")
    write_wheel(index, "torch", "2.14", "cuda")
    for name in ("cuda", "parser", "arrays", "types"):
        write_wheel(index, name, 2)
    (tmp_path / "node.txt").write_text("torch==2.11.0+cu128\narrays==1\ntypes==1\n")
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(index), "PIP_NO_CACHE_DIR": "1"}

    subprocess.run(
        [sys.executable, SCRIPT, "--project=.", "--have=node.txt"],
        cwd=tmp_path,
        env=os.environ | offline,
        check=True,
    )

    collected = {wheel.name.partition("-")[0] for wheel in (tmp_path / "wheels").iterdir()}
    assert collected == {"ours", "engine", "parser", "types"}
