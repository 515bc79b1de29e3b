"""Dynare's answers for medium_nk.mod at its prior means. Debian's dynare writes them again:

python -m tests.analysis.dynare
"""

import json
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import scipy.io

MODELS = Path(__file__).parents[2] / "examples" / "models"
ANSWERS = Path(__file__).with_name("medium_nk.json")
VARIABLES = ["y", "k", "gap", "infl", "output_obs", "rate_obs"]
PERIODS = [0, 1, 2, 40, 80, 158, 159]
CONDITIONS = {"rate_obs": [1.0, 1.0, 1.2, 1.4], "infl_obs": [0.9, 0.8, 0.8, 0.7]}
USING = ["e_policy", "e_cost"]

PATHS = "".join(
    f"var {name}; periods 1, 2, 3, 4; values {str(path)[1:-1]};\n"
    for name, path in CONDITIONS.items()
)
COMMANDS = f"""
options_.riccati_tol = -1;
estimation(datafile=medium_nk_data, mode_compute=0, mh_replic=0, plot_priors=0, nograph);
stoch_simul(order=1, irf=12, nograph, noprint, conditional_variance_decomposition=[1 4 40]);
verbatim;
shown = cellfun(@(name) find(strcmp(name, M_.endo_names)), {{{str(VARIABLES)[1:-1]}}});
answers.params = cell2struct(num2cell(M_.params), M_.param_names, 1);
answers.stderr = sqrt(diag(M_.Sigma_e));
answers.finite_shares = oo_.conditional_variance_decomposition(shown, :, :);
answers.infinite_shares = oo_.variance_decomposition(shown, :) / 100;
for j = 1:M_.exo_nbr
    response = irf(M_, options_, oo_.dr, sqrt(M_.Sigma_e(:, j)), 12, 0, 1, 1);
    answers.responses(j, :, :) = response(shown, :);
endfor
end;
shock_decomposition(parameter_set=prior_mean, nograph);
conditional_forecast_paths;
{PATHS}end;
conditional_forecast(parameter_set=prior_mean, controlled_varexo=({", ".join(USING)}), periods=8);
verbatim;
answers.history = oo_.shock_decomposition(shown, 1:M_.exo_nbr + 1, {PERIODS} + 1);
for j = 1:length(shown)
    answers.forecast(j, :) = oo_.conditional_forecast.cond.Mean.(M_.endo_names{{shown(j)}})(2:9);
endfor
file = fopen('answers.json', 'w'); fputs(file, jsonencode(answers)); fclose(file);
end;
"""


def main():
    text = (MODELS / "medium_nk.mod").read_text().rpartition("estimation(")[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "nk.mod").write_text(text + COMMANDS)
        data = pd.read_csv(MODELS / "medium_nk_data.csv", index_col=0).to_dict("list")
        scipy.io.savemat(Path(folder, "medium_nk_data.mat"), data, oned_as="column")
        # Dynare averages simulated forecasts. Without random numbers that is the exact mean.
        Path(folder, "randn.m").write_text(
            "function z = randn(m = 1, n = 1)\nz = zeros(isnumeric(m) * m(1), n(1));"
        )
        script = "addpath /usr/lib/dynare/matlab; dynare nk"
        subprocess.run(["octave", "--no-gui", "--eval", script], cwd=folder, check=True)
        answers = json.loads(Path(folder, "answers.json").read_text())
    ANSWERS.write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    main()
