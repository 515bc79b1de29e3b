"""The package installs into a new environment outside the checkout, and the README's code runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_manual import python_blocks

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]


def call(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_package_installs_beside_colab_s_versions(tmp_path):
    pins = [
        "pymc==5.28.5",
        "pytensor==2.38.3",
        "numba==0.61.2",
        "llvmlite==0.44.0",
        "numpy==2.1.3",
        "pandas==2.2.3",
        "scipy==1.16.3",
        "xarray==2025.12.0",
        "arviz==0.22.0",
        "rich==13.9.4",
    ]
    (tmp_path / "colab.txt").write_text("\n".join(pins))
    options = "--python-version", "3.13", "--extra", "examples", "--constraint", "colab.txt"
    uv = sys.executable, "-m", "uv", "pip", "compile", "--python", sys.executable
    assert set(pins) <= set(call(*uv, ROOT / "pyproject.toml", *options, cwd=tmp_path).split())


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install_and_run_the_readme(source, tmp_path):
    uv, python = (sys.executable, "-m", "uv"), tmp_path / "env" / "bin" / "python"
    if source == "wheel":
        call(*uv, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, cwd=ROOT)
        url = next(tmp_path.glob("*.whl")).as_uri()
    else:
        # A repository of its own holds uncommitted work too, and needs no history.
        copy = tmp_path / "source"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".git", ".venvs", ".*_cache"))
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.org"
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
            call(*git, *step, cwd=copy)
        url = f"git+{copy.as_uri()}"
    call(*uv, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    call(
        *uv, "pip", "install", "--python", python, f"pymc_nlfilter[examples] @ {url}", cwd=tmp_path
    )
    checks = """
import importlib.resources
package = importlib.resources.files("pymc_nlfilter")
assert "site-packages" in str(package) and (package / "py.typed").is_file()
nlf.dsge.parse_mod("var y; varexo e; model; y = 0.5 * y(-1) + e; end;")
print(float(idata["posterior"]["rho"].mean()))
"""
    output = call(python, "-c", python_blocks(ROOT / "README.md")[0] + checks, cwd=tmp_path)
    assert float(output.split()[-1]) == pytest.approx(-0.662, abs=0.02)
