"""Collect the wheels that an offline node needs if it already has torch.

Run it on Linux, with the same Python version as the node. It needs only pip, 22.3 or newer.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"]


def oldest_torch(project: Path) -> str:
    needed = tomllib.loads((project / "pyproject.toml").read_text())["project"]["dependencies"]
    return next(found[1] for line in needed if (found := re.match(r"torch>=([\d.]+)", line)))


def installed_on_node(project: Path, listing: Path | None) -> dict[str, str]:
    """Versions by package name: torch, and whatever the output of `pip list` names."""
    packages = {"torch": oldest_torch(project)}
    if listing:
        listed = dict(re.findall(r"^([\w.-]+)==(\S+)", listing.read_text(), re.MULTILINE))
        if "torch" not in listed:
            sys.exit(f"error: {listing} lists no torch; write it with `pip list --format=freeze`")
        packages |= listed
    return packages


def missing_packages(project: Path, extras: str, installed: dict[str, str]) -> list[str]:
    """Ask pip what it would install on the node, as a list of `name==version`.

    The node is played by an empty environment that holds only the metadata of its packages, so
    pip leaves out torch, and with it the CUDA libraries that torch depends on.
    """
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, symlinks=True)
        (site,) = Path(folder).glob("lib/*/site-packages")
        for name, version in installed.items():
            (info := site / f"{name.replace('-', '_')}-{version}.dist-info").mkdir()
            (info / "METADATA").write_text(
                f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
            )
        report = Path(folder, "report.json")
        install = ["install", "--dry-run", f"--report={report}", f"{project}[{extras}]"]
        subprocess.run([*PIP, f"--python={folder}/bin/python", *install], check=True)
        chosen = json.loads(report.read_bytes())["install"]
    packages = {
        p["metadata"]["name"]: p["metadata"]["version"] for p in chosen if not p["requested"]
    }
    if "torch" in packages:
        sys.exit(f"error: torch {installed['torch']} is not among the versions in pyproject.toml")
    return [f"{name}=={version}" for name, version in packages.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("wheels"), help="default: wheels")
    parser.add_argument(
        "--extras", default="gpu-check", help="such as gpu-check,parquet (default: gpu-check)"
    )
    parser.add_argument(
        "--have",
        type=Path,
        metavar="FILE",
        help="the node's `pip list --format=freeze`; what it already has is left out",
    )
    parser.add_argument("--project", type=Path, default=ROOT, help="default: this checkout")
    args = parser.parse_args()

    os.environ.pop("PYTHONPATH", None)  # pip would take the packages there for installed
    os.environ["DS_BUILD_OPS"] = "0"  # DeepSpeed comes as source, and is pure Python without ops
    project = args.project.resolve()
    try:
        missing = missing_packages(project, args.extras, installed_on_node(project, args.have))
        collect = ["wheel", "--no-deps", f"--wheel-dir={args.out}", str(project), *missing]
        subprocess.run([*PIP, *collect], check=True)
    except subprocess.CalledProcessError:
        sys.exit("error: pip failed, for the reason above")
    except OSError as error:
        sys.exit(f"error: {error}")
    sizes = [wheel.stat().st_size for wheel in args.out.glob("*.whl")]
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    print(f"{len(sizes)} wheels for Python {python}, {sum(sizes) / 1e6:,.0f} MB. On the node, run:")
    print(f"  pip install --no-index --find-links {args.out} 'cmm-dist[{args.extras}]'")


if __name__ == "__main__":
    main()
