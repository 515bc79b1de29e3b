"""Set up a virtual environment for the Python that runs this file, and run a task in it.

Python 3.11 gets PyMC 5, and later versions get PyMC 6. Further arguments go to the task. With
PYMC_NLFILTER_LOWEST=1, each package gets the lowest version that pyproject.toml allows.
"""

import argparse
import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
IS_LOWEST = bool(os.environ.get("PYMC_NLFILTER_LOWEST"))
NAME = f"py{sys.version_info.major}{sys.version_info.minor}{'-lowest' if IS_LOWEST else ''}"
ENVIRONMENT = ROOT / ".venvs" / NAME
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")

# Each task's extras, and its commands.
TASKS = {
    "example": ("examples", [["python", "examples/sp500.py"]]),
    "test": ("test", [["pytest"]]),
    "coverage": ("test", [["pytest", "--cov", "--cov-report=term-missing"]]),
    "manual": ("test,docs", [["mkdocs", "build", "--strict"], ["pytest", "-m", "manual"]]),
    "lint": (
        "test,lint",
        [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    ),
    "benchmarks": (
        "benchmarks",
        [
            ["pip", "install", "--quiet", "--no-deps", "pymc-extras==0.15.1", "particles==0.4"],
            ["python", "-m", "tests.benchmarks"],
        ],
    ),
}


def call(command: list[str]) -> None:
    environment = os.environ | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ.get('PATH', '')}"}
    # Bytecode is written on first import, which is far quicker than having pip compile all of it.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    program = str(SCRIPTS / command[0])
    if status := subprocess.call([program, *command[1:]], cwd=ROOT, env=environment):
        sys.exit(status)


def lowest_versions() -> list[str]:
    """The options that hold pip to every lower bound that is declared."""
    declared = (ROOT / "pyproject.toml").read_text(encoding="utf-8").partition("[project]")[2]
    pins = [f"{name}=={low}" for name, low in re.findall(r'"([\w-]+)>=([\d.]+)', declared)]
    # The oldest PyMC does not know that ADVI needs this.
    (ENVIRONMENT / "lowest.txt").write_text("\n".join([*pins, "cachetools<7"]))
    return ["--constraint", str(ENVIRONMENT / "lowest.txt")]


def set_up(extras: str) -> None:
    declared = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:12]
    stamp = ENVIRONMENT / f"installed-{extras}-{declared}"
    if not stamp.exists():
        print(f"Installing into {ENVIRONMENT}", flush=True)
        if not (ENVIRONMENT / "pyvenv.cfg").exists():
            venv.create(ENVIRONMENT, with_pip=True)
        pip = ["python", "-m", "pip", "--disable-pip-version-check"]
        options = ["--quiet", "--no-compile", *(lowest_versions() if IS_LOWEST else [])]
        call([*pip, "install", *options, "--editable", f".[{extras}]"])
        stamp.touch()


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("pymc_nlfilter needs Python 3.11 or later.")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    extras, commands = TASKS[options.task]
    set_up(extras)
    for command in [*commands[:-1], commands[-1] + options.arguments]:
        call(command)


if __name__ == "__main__":
    main()
