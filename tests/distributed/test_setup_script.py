"""scripts/setup.sh, with stand-ins for nvidia-smi, Python and pip. Nothing is downloaded."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "setup.sh"
PYTHON = """
if [ "$1" = -c ]; then echo {version}; exit; fi
mkdir -p .venv/bin && cp "$0" .venv/bin/python && cp "$(dirname "$0")/pip" .venv/bin/pip
"""
NVIDIA_SMI = """
case $1 in *driver_version) printf '{driver}\\n' ;; *compute_cap) printf '{gpus}\\n' ;; esac
"""
CUDA = "install torch==2.13.0+{0} --index-url https://download.pytorch.org/whl/{0}"


@pytest.fixture
def setup(tmp_path):
    def run(gpus=None, driver="535.104.05", version="3.11", libc="glibc 2.28", **env):
        programs, calls = tmp_path / "programs", tmp_path / "pip-calls"
        for folder in (programs, tmp_path / "scripts"):
            folder.mkdir(exist_ok=True)
        calls.write_text("")
        for name, body in {
            "python3": PYTHON.format(version=version),
            "getconf": f"echo {libc}" if libc else "exit 1",
            "pip": f'echo "$@" >> "{calls}"',
            "nvidia-smi": NVIDIA_SMI.format(gpus=gpus, driver=driver) if gpus else "exit 9",
        }.items():
            (programs / name).write_text(f"#!/bin/sh\n{body}\n")
            (programs / name).chmod(0o755)
        done = subprocess.run(
            ["bash", shutil.copy(SCRIPT, tmp_path / "scripts")],
            env={"PATH": f"{programs}:/usr/bin:/bin", **env},
            capture_output=True,
            text=True,
        )
        return done.returncode, calls.read_text().splitlines(), done.stderr

    return run


@pytest.mark.parametrize(
    ("machine", "torch"),
    [
        ({"gpus": "7.0\n7.0", "driver": "580.65.06"}, CUDA.format("cu126")),
        ({"gpus": "7.5"}, CUDA.format("cu126")),
        ({"gpus": "12.0\n7.5", "driver": "580.65.06"}, CUDA.format("cu130")),
        ({"CMM_GPU": "v100"}, CUDA.format("cu126")),
        ({"CMM_GPU": "10.0"}, CUDA.format("cu130")),
        ({"gpus": "7.0", "CMM_GPU": "none"}, "install torch==2.13.0"),
        ({}, "install torch==2.13.0"),
        ({"libc": None}, "install torch==2.13.0"),
    ],
)
def test_a_torch_that_has_code_for_the_gpu_is_installed_before_the_project(setup, machine, torch):
    assert setup(**machine)[:2] == (0, ["install pip>=23.2.1", torch, "install -e .[dev]"])


def test_a_login_node_is_told_of_the_override_which_then_replaces_torch(setup):
    assert "CMM_GPU=v100" in setup()[2]
    assert setup(CMM_GPU="t4")[1][1] == CUDA.format("cu126")


@pytest.mark.parametrize(
    ("machine", "cause"),
    [
        ({"version": "3.9"}, "Python 3.11 or newer, and python3 is 3.9"),
        ({"libc": "glibc 2.17"}, "glibc 2.28 or newer, and this system has 2.17"),
        ({"PYTHON": "python2.9"}, "cannot run python2.9"),
        ({"gpus": "7.0", "driver": "470.82.01"}, "driver 525 or newer"),
        ({"gpus": "12.0", "driver": "570.86.10"}, "driver 580 or newer"),
        ({"gpus": "7.0\n12.0"}, "sm_70 to sm_120"),
        ({"gpus": "3.7"}, "sm_37"),
        ({"gpus": "[N/A]"}, "no compute capability"),
        ({"CMM_GPU": "volta"}, "CMM_GPU=volta"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_made(setup, tmp_path, machine, cause):
    status, calls, errors = setup(**machine)
    assert (status, calls) == (2, [])
    assert cause in errors
    assert not (tmp_path / ".venv").exists()
