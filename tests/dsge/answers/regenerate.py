"""Compute the stored answers again with Dynare: `python -m tests.dsge.answers.regenerate`.

It needs Octave, and Dynare in `DYNARE_PATH` (by default Debian's). The inputs in the files, which
are shock sequences, data and second points, stay as they are. It prints how far each file's numbers
move, and rewrites the files only with `--write`.
"""

import argparse
import copy
import json
import os
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy.io

from tests.dsge.answers import MODELS, NAMES, answers, cases

DYNARE = Path(os.environ.get("DYNARE_PATH", "/usr/lib/dynare/matlab"))

_REPORT = r"""function answer(name, value)
global M_
fprintf('\nANSWER %s %s %d', M_.fname, name, size(value, 1));
fprintf(' %.17g', value.'); fprintf('\n');
end
"""
# Dynare's switch to the steady-state gain would move a likelihood in its fifth decimal.
_EXACT = "options_.riccati_tol = -1;\n"
_POSTERIOR = """
verbatim;
options_ = select_qz_criterium_value(options_);
start = get_all_parameters(estim_params_, M_);
open = struct('lb', start - 1e3, 'ub', start + 1e3);
for i = 1:2
    point = start*{factor}^(i - 1);
    b = bayestopt_;
    prior(i) = priordens(point, b.pshape, b.p6, b.p7, b.p3, b.p4, 1);
    posterior(i) = -dsge_likelihood(point, dataset_, dataset_info, options_, M_, estim_params_, ...
        b, open, oo_);
endfor
answer('loglik', posterior - prior); answer('log_prior', prior);
end;
"""
_SOLUTION = """
stoch_simul(order={order}, pruning, irf=0, ar=2, noprint, nograph{moments});
verbatim;
n = M_.orig_endo_nbr; rows = oo_.dr.inv_order_var(1:n); load('inputs.mat');
sd = sqrt(diag(M_.Sigma_e))';
path = simult_(M_, options_, oo_.dr.ys, oo_.dr, {name}.*sd, {order});
answer('path{order}', path(1:n, 2:end)');
if {order} == 2
    answer('steady_state', oo_.dr.ys(1:n)'); answer('ghs2', oo_.dr.ghs2(rows)');
    answer('ghx', oo_.dr.ghx(rows, :)); answer('ghu', oo_.dr.ghu(rows, :));
    answer('shock_sd', sd); answer('shock_cov', M_.Sigma_e);
endif
if {order} > 1 && ~options_.nomoments
    answer('mean{order}', oo_.mean'); answer('cov{order}', oo_.var);
    answer('lag1{order}', oo_.autocorr{{1}}); answer('lag2{order}', oo_.autocorr{{2}});
endif
end;
"""
_ESTIMATION = """
estimated_params_init(use_calibration); end;
estimation(datafile={name}_data, mode_compute=0, mh_replic=0, cova_compute=0, nograph);
"""


def _model_files(folder):
    """Write each example model twice: to solve it, and for its likelihood."""
    sequences = {name: answers(name)["shock_sequence"] for name in NAMES}
    scipy.io.savemat(folder / "inputs.mat", sequences)
    for name in NAMES:
        text, sample = (MODELS / f"{name}.mod").read_text(), answers(name)["likelihood"]
        moments = "" if name in answers("moments") else ", nomoments"
        orders = (_SOLUTION.format(name=name, order=k, moments=moments) for k in (1, 2, 3))
        yield f"{name}_solved", text + "".join(orders)
        columns = dict(zip(sample["varobs"], np.transpose(sample["data"])))
        scipy.io.savemat(folder / f"{name}_data.mat", columns, oned_as="column")
        command = _ESTIMATION.format(name=name) + _POSTERIOR.format(factor=cases.FACTOR)
        yield f"{name}_fitted", _EXACT + text + command


def _case_files(folder):
    cases.write_files(folder)
    for name, text in cases.CASES.items():
        yield f"case_{name}", _EXACT + text + _POSTERIOR.format(factor=cases.FACTOR)


def run_dynare(folder, files):
    """The matrices that each file reports, by the file's name and their own."""
    (folder / "answer.m").write_text(_REPORT)
    for name, text in files.items():
        (folder / f"{name}.mod").write_text(text)
    script = f"addpath('{DYNARE}');" + "".join(f"dynare {name} nolog;" for name in files)
    done = subprocess.run(["octave-cli", "--eval", script], cwd=folder, capture_output=True)
    output, found = done.stdout.decode(errors="replace"), defaultdict(dict)
    for line in output.splitlines():
        if line.startswith("ANSWER "):
            _, file, name, rows, *numbers = line.split()
            found[file][name] = np.array(numbers, dtype=float).reshape(int(rows), -1).tolist()
    if missing := [name for name in files if name not in found]:
        errors = done.stderr.decode(errors="replace")
        raise RuntimeError(f"Dynare failed on {missing[0]}:\n{output[-2000:]}\n{errors[-2000:]}")
    return found


def _model_answers(name, found):
    new, solved, fitted = (
        copy.deepcopy(answers(name)),
        found[f"{name}_solved"],
        found[f"{name}_fitted"],
    )
    new |= {key: solved[key][0] for key in ("steady_state", "shock_sd", "ghs2")}
    new |= {"shock_cov": solved["shock_cov"], "paths": {k: solved[f"path{k}"] for k in "123"}}
    new["first_order"] |= {key: solved[key] for key in ("ghx", "ghu")}
    for i, point in enumerate([new["likelihood"], new["likelihood"]["second_point"]]):
        point |= {key: values[0][i] for key, values in fitted.items() if key in point}
    return new


def _moments(solved):
    return {
        k: {
            "mean": solved[f"mean{k}"][0],
            "cov": solved[f"cov{k}"],
            "correlations": [solved[f"lag1{k}"], solved[f"lag2{k}"]],
        }
        for k in "23"
    }


def _largest_change(old, new):
    if isinstance(new, dict):
        return max(_largest_change(old.get(key, np.inf), value) for key, value in new.items())
    return 0.0 if old == new else np.max(np.abs(np.subtract(old, new)) / (1 + np.abs(new)))


def _store(name, new, write):
    path = Path(__file__).with_name(f"{name}.json")
    old = json.loads(path.read_text()) if path.exists() else {}
    change = _largest_change(old, new) if old.keys() == new.keys() else np.inf
    print(f"{path.name}: largest relative change {change:.1e}")
    if write:
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in new.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=["models", "estimation"])
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if options.only != "estimation":
            found = run_dynare(folder, dict(_model_files(folder)))
            for name in NAMES:
                _store(name, _model_answers(name, found), options.write)
            moments = {name: _moments(found[f"{name}_solved"]) for name in answers("moments")}
            _store("moments", moments, options.write)
        if options.only != "models":
            found = run_dynare(folder, dict(_case_files(folder)))
            new = {
                name: {key: values[0] for key, values in found[f"case_{name}"].items()}
                for name in cases.CASES
            }
            _store("estimation", new, options.write)


if __name__ == "__main__":
    main()
