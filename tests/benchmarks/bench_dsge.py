"""DSGE likelihoods with their gradients, solution included, beside Dynare's values alone.

The peer is Dynare on Octave. `DYNARE_PATH` names its `matlab` folder, by default Debian's.
"""

import json
import math
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_nlfilter as nlf
from tests.benchmarks.harness import Result, compiled, race

_TESTS = Path(__file__).parents[1]
_DYNARE = Path(os.environ.get("DYNARE_PATH", "/usr/lib/dynare/matlab"))

_LIKELIHOOD = """
estimation(datafile='sample.m', mode_compute=0, mh_replic=0, cova_compute=0, nograph, {options});
verbatim;
options_.qz_criterium = 1 - 1e-6;
point = get_all_parameters(estim_params_, M_);
bounds = struct('lb', point - 1, 'ub', point + 1);
task = @() {function}(point, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, ...
    bounds, oo_);
b = bayestopt_;
value = -task() - priordens(point, b.pshape, b.p6, b.p7, b.p3, b.p4, 1);
"""
_SOLUTION = """
stoch_simul(order={order}, irf=0, nomoments, noprint);
verbatim;
task = @() resol(0, M_, options_, oo_);
value = NaN;
"""
_TIMING = """
least = Inf;
for attempt = 1:15
    started = cputime(); task(); least = min(least, cputime() - started);
endfor
fprintf('\\nTIMED %.17g %.17g\\n', least, value);
end;
"""
# Dynare's default switch to the steady-state gain is left on, which is in its favour.
_KALMAN = _LIKELIHOOD.format(function="dsge_likelihood", options="order=1")
# Its default start needs a covariance of full rank, which these states do not have.
_NLKF = _LIKELIHOOD.format(
    function="non_linear_dsge_likelihood",
    options="order=2, filter_algorithm=nlkf, nonlinear_filter_initialization=3",
)


def _dynare(path, commands, y, what):
    """Dynare's name, its least processor time for a task, and its log-likelihood."""
    if not shutil.which("octave-cli") or not _DYNARE.exists():
        return "skipped: Dynare on Octave is not installed", math.nan, math.nan
    model = path.read_text().partition("\nestimation(")[0]
    with tempfile.TemporaryDirectory() as folder:
        series = [f"{name} = {column.tolist()}';\n" for name, column in y.items()]
        Path(folder, "sample.m").write_text("".join(series))
        Path(folder, "timed.mod").write_text(model + commands + _TIMING)
        command = ["octave-cli", "--eval", f"addpath('{_DYNARE}'); dynare timed"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    if "TIMED" not in done.stdout:
        raise RuntimeError(f"Dynare failed:\n{done.stdout[-2000:]}\n{done.stderr[-2000:]}")
    return f"Dynare, {what}", *map(float, done.stdout.rpartition("TIMED")[2].split()[:2])


def _likelihood(name, path, filter, order, y, commands, what):
    started = time.process_time()
    model = nlf.dsge.read_mod(path)
    names = [estimated.name for estimated in model._specification.estimated]
    point = np.array([model.params[name] for name in names])
    ours, _ = compiled(filter, lambda p: model.state_space(order, dict(zip(names, p))), point, y)
    waited = time.process_time() - started
    (seconds,) = race(lambda: ours(point))
    peer, peer_seconds, value = _dynare(path, commands, y, what)
    gap = abs(ours(point)[0] / value - 1) if order == 1 else "another approximation"
    return Result(f"{name}, order {order}, {filter}", peer, seconds, peer_seconds, gap, waited)


def run():
    path = _TESTS.parent / "examples" / "models" / "andreasen_nk.mod"
    sample = json.loads((_TESTS / "dsge" / "answers" / "andreasen_nk.json").read_text())
    y = pd.DataFrame(sample["likelihood"]["data"], columns=sample["likelihood"]["varobs"])
    name, third = "DSGE, 23 variables, 200 periods", _SOLUTION.format(order=3)
    yield _likelihood(name, path, nlf.Kalman(), 1, y, _KALMAN, "value only")
    yield _likelihood(name, path, nlf.CDKF(), 2, y, _NLKF, "nlkf, value only")
    yield _likelihood(name, path, nlf.CDKF(), 3, y, third, "solution only")

    path = path.with_name("medium_nk.mod")
    y = pd.read_csv(path.with_name("medium_nk_data.csv"), index_col=0)
    name = "Linear DSGE, 40 variables, 36 parameters, 160 periods"
    calibrated = f"\nestimated_params_init(use_calibration); end;{_KALMAN}"
    yield _likelihood(name, path, nlf.Kalman(), 1, y, calibrated, "value only")

    path = Path(__file__).with_name("sectors.mod")
    model = nlf.dsge.read_mod(path)
    y = model.solve().simulate(200, random_seed=1)[list(model.observed)]
    name = "DSGE, 40 variables, 36 parameters"
    yield _likelihood(name, path, nlf.Kalman(), 1, y, _KALMAN, "value only")
    started = time.process_time()
    model.solve(order=2)
    waited = time.process_time() - started
    (seconds,) = race(lambda: model.solve(order=2))
    peer, peer_seconds, _ = _dynare(path, _SOLUTION.format(order=2), y, "solution only")
    yield Result("DSGE, 40 variables, solve at order 2", peer, seconds, peer_seconds, "", waited)
