"""Files with an `estimation` command, for which `estimation.json` holds Dynare's answers."""

import numpy as np
import scipy.io

# It has a second lag, a lagged shock, and an observed variable that is no state.
NK = """
var x pie i d u dx; varexo ed eu ei; parameters kap phi rho slope;
kap = 0.1; phi = 1.5; rho = 0.8; slope = 0.02;
model;
x = 0.6*x(+1) + 0.4*x(-1) - (i - pie(+1)) + d;
pie = 0.99*pie(+1) + kap*x + u;
i = 0.5*i(-1) + 0.5*phi*pie + ei;
d = rho*d(-1) - 0.1*d(-2) + ed;
u = 0.5*u(-1) + eu - 0.3*eu(-1);
dx = x - x(-1);
end;
varobs dx pie i;
shocks; var ed; stderr 0.5; var eu; stderr 0.2; var ei; stderr 0.3; var i; stderr 0.1; end;
estimated_params;
rho, 0.8, beta_pdf, 0.7, 0.1; stderr i, 0.1, gamma_pdf, 0.1, 0.05; kap, 0.1, gamma_pdf, 0.2, 0.1;
corr ed, eu, 0.2, normal_pdf, 0, 0.2; slope, 0.02, normal_pdf, 0, 0.1;
stderr ed, 0.5, inv_gamma_pdf, 0.4, 0.3;
end;
"""
GROWTH = """
var c k a y; varexo e v; parameters alpha rho slope; alpha = 0.3; rho = 0.9; slope = 0.001;
model;
1/c = 0.96/c(+1)*(alpha*y(+1)/k + 0.9);
y = a*k(-1)^alpha;
c + k = y + 0.9*k(-1) + 0.1*v;
log(a) = rho*log(a(-1)) - 0.1*log(a(-2)) + e + 0.2*e(-1);
end;
steady_state_model; a = 1; k = (alpha/(1/0.96 - 0.9))^(1/(1 - alpha)); y = k^alpha; c = y - 0.1*k;
end;
varobs c y;
shocks; var e; stderr 0.05; var v; stderr 0.3; var c; stderr 0.03; end;
estimated_params;
alpha, 0.3, beta_pdf, 0.3, 0.05; rho, 0.9, beta_pdf, 0.8, 0.1; slope, 0.001, normal_pdf, 0, 0.01;
end;
"""
# Two levels share a trend with an estimated loading. No series sees the price level.
TREND = """
var lev g gap other p pie gdp cons dgdp; varexo el eg ec; parameters a b load drift;
a = 0.8; b = 0.7; load = 0.6; drift = {drift};
model(linear);
lev = lev(-1) + g;
g = (1 - a)*drift + {persistence}*g(-1) + el;
gap = 0.3*gap(+1) + b*0.7*gap(-1) + eg;
other = 0.5*other(-1) + 0.5*load*lev + ec;
pie = 0.5*pie(-1) + 0.2*gap;
p = p(-1) + pie;
gdp = lev + gap; cons = other + 0.2*gap; dgdp = gdp - gdp(-1);
end;
steady_state_model; g = drift; end;
varobs gdp cons;
shocks; var el; stderr 0.2; var eg; stderr 0.6; var ec; stderr 0.4; end;
estimated_params;
a, 0.8, beta_pdf, 0.7, 0.1; b, 0.7, beta_pdf, 0.6, 0.1; load, 0.6, normal_pdf, 0.5, 0.3;
stderr eg, 0.6, inv_gamma_pdf, 0.5, 0.4;
end;
"""
WALK = TREND.format(drift=0, persistence="a")
TWICE = TREND.format(drift=0, persistence=1)
EXPLOSIVE = WALK.replace("lev = lev(-1)", "lev = 1.005*lev(-1)")
DRIFT = TREND.format(drift=0.3, persistence="a") + "steady(nocheck);"
NK_TRENDS = NK + "observation_trends; pie (slope); i (slope/kap - 0.19); end;"
NK_START = NK + "filter_initial_state; x(0) = 2*rho; d(0) = -1; d(-1) = 0.5; end;"
LOG_EXTRAS = "observation_trends; y (slope); end; filter_initial_state; k(0) = 10*alpha; end;"


def _file(model, options="", data="full"):
    quiet = "mode_compute=0, mh_replic=0, cova_compute=0, nograph, plot_priors=0"
    return f"{model}\nestimation(datafile={data}, {options}{options and ','} {quiet});\n"


CASES = {
    "plain": _file(NK),
    "first_obs": _file(NK, "first_obs=11"),
    "nobs": _file(NK, "nobs=25"),
    "presample": _file(NK, "presample=4"),
    "prefilter": _file(NK, "prefilter=1"),
    "wide": _file(NK, "lik_init=2"),
    "diffuse_without_trends": _file(NK, "lik_init=3"),
    "qz_criterium": _file(NK + "options_.qz_criterium = 0.9;"),
    "mode_file": _file(NK, "mode_file=named"),
    "old_mode_file": _file(NK, "mode_file=unnamed"),
    "trends": _file(NK_TRENDS),
    "initial_state": _file(NK_START),
    "fields": _file(
        NK + "\noptions_.lik_init = 2;\noptions_.presample = 3;\noptions_.first_obs = 5;\n"
        "options_.prefilter = 1;\noptions_.Harvey_scale_factor = 3;"
    ),
    "late_trends": _file(NK_TRENDS, "first_obs=7, nobs=30, presample=2"),
    "centred_trends": _file(NK_TRENDS, "first_obs=7, prefilter=1, lik_init=2", "gaps"),
    "wide_initial_state": _file(NK_START, "lik_init=2, presample=1", "gaps"),
    "levels": _file(GROWTH),
    "loglinear": _file(GROWTH, "loglinear"),
    "logdata": _file(GROWTH, "loglinear, logdata", "logs"),
    "logdata_alone": _file(GROWTH, "logdata"),
    "wide_loglinear": _file(GROWTH + LOG_EXTRAS, "loglinear, lik_init=2, first_obs=3"),
    "wide_unit_root": _file(WALK, "lik_init=2, presample=2"),
    "diffuse": _file(WALK, "diffuse_filter"),
    "diffuse_by_lik_init": _file(WALK, "lik_init=3, presample=3"),
    "diffuse_by_algorithm": _file(WALK, "kalman_algo=4, first_obs=2", "gaps"),
    "diffuse_twice": _file(TWICE, "diffuse_filter, presample=1"),
    "diffuse_explosive": _file(EXPLOSIVE + "options_.qz_criterium = 1.01;", "diffuse_filter"),
    "drift": _file(
        DRIFT + "observation_trends; gdp (drift); cons (load*drift); end;", "lik_init=3"
    ),
    "drift_left_out": _file(DRIFT, "diffuse_filter"),
}
# The second point is the start times this.
FACTOR = 0.97
MODE = {"ed": 0.6, "i": 0.15, "corr ed, eu": -0.1, "rho": 0.7, "kap": 0.2, "slope": 0.01}


def series():
    """Forty periods of every observed variable, from a formula that looks like noise."""
    noise = np.sin(np.outer([1.1, 2.3, 3.7, 4.1], np.arange(1, 41) ** 2))
    trend = (0.2 + 0.3 * noise[3]).cumsum()
    return {
        "dx": noise[0],
        "pie": 0.3 + 0.4 * noise[1],
        "i": 0.5 * noise[2] + 0.2 * noise[1],
        "c": 1.1 + 0.05 * noise[0],
        "y": 1.4 + 0.08 * noise[1],
        "gdp": 5 + trend + noise[0],
        "cons": 3 + 0.6 * trend + 0.5 * noise[1],
    }


def write_files(folder):
    """The data and mode files that the cases name."""
    full, gaps = series(), series()
    for i, values in enumerate(gaps.values()):
        values[[1 + i % 2, 12, 20 + i]] = np.nan
    mode = {"xparam1": list(MODE.values())}
    files = {"full": full, "gaps": gaps, "logs": {name: np.log(full[name]) for name in "cy"}}
    files |= {"unnamed": mode, "named": mode | {"parameter_names": np.array([*MODE], dtype=object)}}
    for name, arrays in files.items():
        scipy.io.savemat(folder / f"{name}.mat", arrays, oned_as="column")
