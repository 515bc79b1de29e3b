"""What a user waits for, from the import to the first draw. It prints a Markdown table.

Cold is the first run on a machine, with empty caches. Warm is the next process.
"""

import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

from tests.benchmarks.bench_posterior import leverage, medium_dsge

STAGES = "`import pymc`", "Model", "Mode and first draw"


def small_dsge(pm, nlf, file):
    model = nlf.dsge.read_mod(Path(__file__).parents[2] / "examples/models/nk_small.mod")
    ssm = model.state_space(order=2, params=model.priors())
    return nlf.CDKF().loglik(ssm, model.state_space().simulate(200, random_seed=0)["observed"][0])


BUILDS = {"volatility": leverage, "DSGE, order 2": small_dsge, "DSGE, 36 parameters": medium_dsge}


def stages(build, file):
    """Yields after each of `STAGES`."""
    import pymc as pm

    yield
    import pymc_nlfilter as nlf

    with pm.Model():
        pm.Potential("y", build(pm, nlf, file))
        yield
        nlf.sample(1, tune=1, chains=1, check=False, random_seed=1, progressbar=False)
    yield


def main():
    from tests.support import sp500

    print(
        f"| Seconds | {' | '.join(STAGES)} | After `import pymc` |\n"
        + "|---" * (len(STAGES) + 2)
        + "|"
    )
    for name in BUILDS:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "returns.txt"
            np.savetxt(file, sp500())
            caches = {"PYMC_NLFILTER_CACHE": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            for state in ("cold", "warm"):
                print(f"| {name}, {state} | ", end="", flush=True)
                command = [sys.executable, "-m", __spec__.name, name, file]
                subprocess.run(command, env=os.environ | caches, check=True)


if __name__ == "__main__" and sys.argv[1:]:
    times = [time.time(), *(time.time() for _ in stages(BUILDS[sys.argv[1]], sys.argv[2]))]
    spans = [*(after - before for before, after in pairwise(times)), times[-1] - times[1]]
    print(" | ".join(f"{span:.2f}" if span < 1 else f"{span:.1f}" for span in spans), "|")
elif __name__ == "__main__":
    main()
