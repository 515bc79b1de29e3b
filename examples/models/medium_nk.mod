// A medium-scale New Keynesian model, in percent deviations from a balanced growth path: external
// habit, investment adjustment costs, variable utilisation, and Calvo prices and wages with
// indexation. Policy responds to the gap to an economy with flexible prices and wages (`_f`).
// It has the size of Smets and Wouters (2007): 40 variables, 20 states, 7 shocks, 7 observed series
// and 36 estimated parameters. medium_nk_data.csv is simulated at the values below.

@#for e in ["", "_f"]
var lam@{e} c@{e} i@{e} q@{e} k@{e} u@{e} rent@{e} y@{e} n@{e} w@{e} real@{e};
@#endfor
var infl wage_infl rate gap;
var tech spread gov invest policy cost_push wage_push;
var output_obs cons_obs inv_obs wage_obs hours_obs infl_obs rate_obs;
varexo e_tech e_spread e_gov e_invest e_policy e_cost e_wage;

parameters
    sigma habit frisch adjustment utilisation alpha fixed_cost
    calvo_p calvo_w index_p index_w smoothing phi_infl phi_gap phi_speed
    trend_growth target impatience mean_hours
    rho_tech rho_spread rho_gov rho_invest rho_policy rho_cost rho_wage
    hump_tech hump_gov gov_on_tech delta gov_share wage_elasticity;

sigma = 1.5;           // inverse intertemporal elasticity
habit = 0.65;
frisch = 2;            // inverse Frisch elasticity
adjustment = 4;        // curvature of the cost of changing investment
utilisation = 1;       // elasticity of the marginal cost of utilisation
alpha = 0.28;
fixed_cost = 0.3;      // as a share of output
calvo_p = 0.7; calvo_w = 0.65; index_p = 0.35; index_w = 0.5;
smoothing = 0.75; phi_infl = 1.9; phi_gap = 0.12; phi_speed = 0.15;
trend_growth = 0.4; target = 0.7; impatience = 0.25; mean_hours = 0;   // percent, a quarter
rho_tech = 0.9; rho_spread = 0.7; rho_gov = 0.88; rho_invest = 0.6;
rho_policy = 0.3; rho_cost = 0.5; rho_wage = 0.4;
hump_tech = 0.25; hump_gov = 0.2; gov_on_tech = 0.3;
delta = 0.025; gov_share = 0.2; wage_elasticity = 6;

model(linear);
# g = 1 + trend_growth/100;
# gross_real = (1 + impatience/100)*g^sigma;
# discount = g/gross_real;
# survival = (1 - delta)/gross_real;
# inv_share = alpha*(g - 1 + delta)/(gross_real - 1 + delta);
# slope_p = (1 - calvo_p)*(1 - discount*calvo_p)/calvo_p;
# slope_w = (1 - calvo_w)*(1 - discount*calvo_w)/(calvo_w*(1 + wage_elasticity*frisch));

// Households, firms and markets, with sticky and with flexible prices.
@#for e in ["", "_f"]
lam@{e} = -sigma*(c@{e} - habit/g*c@{e}(-1))/(1 - habit/g);
lam@{e} = lam@{e}(+1) + real@{e} + spread;
q@{e} = survival*q@{e}(+1) + (1 - survival)*rent@{e}(+1) + lam@{e}(+1) - lam@{e};
q@{e} + invest = adjustment*g^2*(i@{e} - i@{e}(-1) - discount*(i@{e}(+1) - i@{e}));
k@{e} = (1 - delta)/g*k@{e}(-1) + (1 - (1 - delta)/g)*(i@{e} + invest);
rent@{e} = utilisation*u@{e};
rent@{e} - w@{e} = n@{e} - k@{e}(-1) - u@{e};
y@{e} = (1 + fixed_cost)*(tech + alpha*(k@{e}(-1) + u@{e}) + (1 - alpha)*n@{e});
y@{e} = (1 - gov_share - inv_share)*c@{e} + inv_share*i@{e} + alpha*u@{e} + gov;
@#endfor

// Flexible prices and wages have constant markups.
alpha*rent_f + (1 - alpha)*w_f = tech;
w_f = frisch*n_f - lam_f;

// Sticky ones follow Phillips curves.
infl - index_p*infl(-1) = discount*(infl(+1) - index_p*infl)
    + slope_p*(alpha*rent + (1 - alpha)*w - tech) + cost_push;
wage_infl - index_w*infl(-1) = discount*(wage_infl(+1) - index_w*infl)
    + slope_w*(frisch*n - lam - w) + wage_push;
wage_infl = w - w(-1) + infl;

real = rate - infl(+1);
gap = y - y_f;
rate = smoothing*rate(-1) + (1 - smoothing)*(phi_infl*infl + phi_gap*gap)
    + phi_speed*(gap - gap(-1)) + policy;

tech = rho_tech*tech(-1) + hump_tech*(tech(-1) - tech(-2)) + e_tech;
gov = rho_gov*gov(-1) + hump_gov*(gov(-1) - gov(-2)) + gov_on_tech*e_tech + e_gov;
spread = rho_spread*spread(-1) + e_spread;
invest = rho_invest*invest(-1) + e_invest;
policy = rho_policy*policy(-1) + e_policy;
cost_push = rho_cost*cost_push(-1) + e_cost;
wage_push = rho_wage*wage_push(-1) + e_wage;

// Growth rates, hours and rates, in percent a quarter.
output_obs = trend_growth + y - y(-1);
cons_obs = trend_growth + c - c(-1);
inv_obs = trend_growth + i - i(-1);
wage_obs = trend_growth + w - w(-1);
hours_obs = mean_hours + n;
infl_obs = target + infl;
rate_obs = target + 100*(gross_real - 1) + rate;
end;

steady_state_model;
output_obs = trend_growth; cons_obs = trend_growth;
inv_obs = trend_growth; wage_obs = trend_growth;
hours_obs = mean_hours;
infl_obs = target;
rate_obs = target + 100*((1 + impatience/100)*(1 + trend_growth/100)^sigma - 1);
end;

shocks;
var e_tech; stderr 0.45;
var e_spread; stderr 0.5;
var e_gov; stderr 0.4;
var e_invest; stderr 3;
var e_policy; stderr 0.2;
var e_cost; stderr 0.1;
var e_wage; stderr 0.2;
end;

varobs output_obs cons_obs inv_obs wage_obs hours_obs infl_obs rate_obs;

// name, prior family, prior mean, prior standard deviation
estimated_params;
sigma, gamma_pdf, 1.5, 0.3;
habit, beta_pdf, 0.6, 0.1;
frisch, gamma_pdf, 2, 0.5;
adjustment, gamma_pdf, 4, 1;
utilisation, gamma_pdf, 1, 0.4;
alpha, beta_pdf, 0.3, 0.05;
fixed_cost, gamma_pdf, 0.3, 0.1;
calvo_p, beta_pdf, 0.66, 0.08;
calvo_w, beta_pdf, 0.66, 0.08;
index_p, beta_pdf, 0.4, 0.15;
index_w, beta_pdf, 0.4, 0.15;
smoothing, beta_pdf, 0.7, 0.1;
phi_infl, normal_pdf, 1.8, 0.2;
phi_gap, gamma_pdf, 0.12, 0.04;
phi_speed, gamma_pdf, 0.12, 0.05;
trend_growth, normal_pdf, 0.45, 0.1;
target, gamma_pdf, 0.65, 0.15;
impatience, gamma_pdf, 0.3, 0.1;
mean_hours, normal_pdf, 0, 1;
rho_tech, beta_pdf, 0.75, 0.12;
rho_spread, beta_pdf, 0.6, 0.15;
rho_gov, beta_pdf, 0.75, 0.12;
rho_invest, beta_pdf, 0.6, 0.15;
rho_policy, beta_pdf, 0.4, 0.15;
rho_cost, beta_pdf, 0.5, 0.15;
rho_wage, beta_pdf, 0.5, 0.15;
hump_tech, beta_pdf, 0.25, 0.1;
hump_gov, beta_pdf, 0.25, 0.1;
gov_on_tech, normal_pdf, 0.2, 0.2;
stderr e_tech, inv_gamma_pdf, 0.5, 0.5;
stderr e_spread, inv_gamma_pdf, 0.5, 0.5;
stderr e_gov, inv_gamma_pdf, 0.5, 0.5;
stderr e_invest, inv_gamma_pdf, 2.5, 2;
stderr e_policy, inv_gamma_pdf, 0.2, 0.2;
stderr e_cost, inv_gamma_pdf, 0.15, 0.15;
stderr e_wage, inv_gamma_pdf, 0.15, 0.15;
end;

estimation(datafile=medium_nk_data, order=1, mode_compute=4, mh_replic=20000, mh_jscale=0.35);
