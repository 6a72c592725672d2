"""A sample of the tests, on the lowest versions that we declare and on the newest JAX."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.reference import ROOT

uv = pytest.importorskip("uv")
pytestmark = pytest.mark.slow

# Between them these use every dependency, and each part of JAX that is not stable.
EVERYWHERE = [
    "tests/cli/test_calibrate.py::test_a_saved_fit_prices_and_starts_another",
    "tests/data/test_clock.py",
]
ON_THE_LOWEST = ["tests/data/test_tables.py", "tests/report/test_chain_plots.py"]
ON_THE_NEWEST = [
    "tests/test_cache_folder.py",
    "tests/test_executables.py",
    "tests/test_reverse_mode.py",
    "tests/test_every_method.py::test_invalid_and_expired_elements_spoil_no_neighbour",
]
TOOLS = ["pytest", "pytest-xdist"]


def run(*command):
    # The flags of this JAX may be unknown to another, which would abort on them.
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"PYTHONPATH": str(ROOT), "UV_PYTHON_DOWNLOADS": "never"}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def newest_python():
    """The latest Python of 3.12 or more on the path or under pyenv, or `None`."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    for minor in range(20, 11, -1):
        found = [shutil.which(f"python3.{minor}"), *pyenv.glob(f"versions/3.{minor}.*/bin/python")]
        for python in filter(None, found):
            if run(python, "-c", "").returncode == 0:
                return python
    return None


def assert_passes(python, resolution, tests, folder):
    install = [uv.find_uv_bin(), "pip", "install", "--python", folder]
    made = run(uv.find_uv_bin(), "venv", "--python", python, folder)
    assert made.returncode == 0, made.stderr
    if run(*install, *TOOLS).returncode:
        pytest.skip("no package index can be reached")
    installed = run(*install, "--resolution", resolution, "-r", "pyproject.toml")
    assert installed.returncode == 0, installed.stderr
    tested = run(
        shutil.which("python", path=folder / ("Scripts" if os.name == "nt" else "bin")),
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *EVERYWHERE,
        *tests,
    )
    assert tested.returncode == 0, tested.stdout + tested.stderr
    shutil.rmtree(folder)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the lowest versions are for Python 3.11")
def test_the_lowest_versions_work(tmp_path):
    assert_passes(sys.executable, "lowest-direct", ON_THE_LOWEST, tmp_path / "lowest")


def test_the_newest_jax_works(tmp_path):
    if (python := newest_python()) is None:
        pytest.skip("the newest JAX needs Python 3.12 or later, and none is installed")
    assert_passes(python, "highest", ON_THE_NEWEST, tmp_path / "newest")
