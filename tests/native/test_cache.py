"""The cache of compiled code, in fresh processes, on a read-only copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_nlfilter

PROGRAM = """
import sys
import numpy as np
from pymc_nlfilter.native.calls import evaluate_columns
from pymc_nlfilter.kernels import special
from pymc_nlfilter.native import machine
from pymc_nlfilter.tracing.expression import apply, symbols
from pymc_nlfilter.compiler.program import ArrayFunction

machine._CACHE_ABOVE_SECONDS = 0
x = symbols("x", 1)
value = ArrayFunction(x, float(sys.argv[2]) * apply(sys.argv[1], x[0]))(np.zeros((1, 1))).item()
special.polygamma(1.0, 1.0)
kernels = evaluate_columns, special.polygamma
print(value, *{"loaded" if kernel.stats.cache_hits else "compiled" for kernel in kernels})
"""


@pytest.fixture
def start(tmp_path):
    package = shutil.copytree(Path(pymc_nlfilter.__file__).parent, tmp_path / "pymc_nlfilter")
    for folder in (package, *package.glob("*/")):
        folder.chmod(0o555)

    def start(function="exp", factor="3", cache="cache"):
        environment = os.environ | {"PYMC_NLFILTER_CACHE": str(tmp_path / cache)}
        command = [sys.executable, "-c", PROGRAM, function, factor]
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return start


def output(process):
    return process.communicate()[0].split()


def test_races_damage_upgrades_and_other_models(start, tmp_path):
    racing = [start(), start()]
    assert [output(process)[0] for process in racing] == ["3.0", "3.0"]
    assert output(start(factor="7")) == ["7.0", "loaded"]
    assert output(start("expm1")) == ["0.0", "loaded"]

    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    assert output(start()) == ["3.0", "compiled"]

    # An upgrade changes modules that the cached code only imports: here, from another folder.
    source = tmp_path / "pymc_nlfilter" / "native" / "pipeline.py"
    source.write_text(source.read_text() + "\nIS_NEW = True\n")
    source = tmp_path / "pymc_nlfilter" / "native" / "vector_math.py"
    source.write_text(source.read_text() + '\nFUNCTIONS["exp"] = expm1\n')
    assert output(start()) == ["0.0", "compiled"]


def test_a_cache_that_cannot_be_written(start, tmp_path):
    (tmp_path / "file").touch()
    assert output(start(cache="file/cache")) == ["3.0", "compiled"]
