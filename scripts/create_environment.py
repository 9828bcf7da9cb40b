"""Install environment.yml with nothing but Python, for machines without a conda-like tool.

Usage: python create_environment.py environment.yml PREFIX. It is called by scripts/run.
"""

from __future__ import annotations

import asyncio
import importlib
import subprocess
import sys
import tempfile
from pathlib import Path


def fetch_installer(folder: Path) -> None:
    """Make py-rattler and PyYAML importable, leaving the system's Python as it is."""
    python = sys.executable
    if subprocess.run([python, "-m", "pip", "--version"], capture_output=True).returncode:
        subprocess.run([python, "-m", "venv", str(folder / "venv")], check=True)
        python = str(folder / "venv" / "bin" / "python")
    target = str(folder / "packages")
    install = [python, "-m", "pip", "install", "--quiet", "--target", target]
    subprocess.run([*install, "py-rattler", "pyyaml"], check=True)
    sys.path.insert(0, target)


def rattler_spelling(spec: str) -> str:
    """Conda's name=version=build is "name version build" to rattler."""
    return spec.replace("=", " ") if spec.count("=") == 2 and "==" not in spec else spec


async def create(recipe_path: Path, prefix: Path) -> None:
    rattler, yaml = importlib.import_module("rattler"), importlib.import_module("yaml")
    recipe = yaml.safe_load(recipe_path.read_text())
    records = await rattler.solve(
        [channel for channel in recipe["channels"] if channel != "nodefaults"],
        [rattler_spelling(spec) for spec in recipe["dependencies"] if isinstance(spec, str)],
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(records, target_prefix=prefix, show_progress=False)
    for section in recipe["dependencies"]:
        if isinstance(section, dict):
            pip = [str(prefix / "bin" / "python"), "-m", "pip", "install", "--quiet"]
            subprocess.run([*pip, *section["pip"]], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        fetch_installer(Path(scratch))
        asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2])))
