"""The options of Dynare's `estimation` that leave the posterior as it is."""

# How the mode is sought and the posterior is drawn from. Here `fit_map` and `sample` do that.
_SEARCH_AND_SAMPLING = """
    additional_optimizer_steps analytic_derivation analytic_derivation_mode cova_compute
    gradient_epsilon gradient_method huge_number load_mh_file load_results_after_load_mh
    maxnumberofbytes mcmc_jumping_covariance mh_drop mh_init_scale mh_init_scale_factor
    mh_initialize_from_previous_mcmc mh_initialize_from_previous_mcmc_directory
    mh_initialize_from_previous_mcmc_prior mh_initialize_from_previous_mcmc_record mh_jscale mh_mode
    mh_nblck mh_nblocks mh_posterior_mode_estimation mh_recover mh_replic mh_tune_guess
    mh_tune_jscale mode_compute optim optim_opt posterior_max_subsample_draws
    posterior_sampler_options posterior_sampling_method silent_optimizer sub_draws
    use_calibration_initialization use_penalized_objective_for_hessian
"""
# What is reported afterwards.
_REPORTS = """
    ar bayesian_irf brooks_gelman_plotrows conditional_variance_decomposition conf_sig
    consider_all_endogenous consider_all_endogenous_and_auxiliary consider_only_observed
    console_mode contemporaneous_correlation convergence debug dirname drop filter_covariance
    filter_decomposition filter_step_ahead filtered_vars forecast forecasts geweke_interval
    graph_format hp_filter initial_date irf irf_plot_threshold irf_shocks mh_conf_sig mode_check
    mode_check_neighbourhood_size mode_check_number_of_points mode_check_symmetric_plots
    moments_varendo no_graph no_posterior_kernel_density nocorr nodecomposition nodiagnostic
    nodisplay nofunctions nograph nomoments noprint periods plot_priors plot_shock_decomp
    posterior_graph posterior_nograph print raftery_lewis_diagnostics raftery_lewis_qrs relative_irf
    replic selected_variables_only simul simul_replic smoothed_state_uncertainty smoother
    smoother_redux taper_steps tex verbosity
"""
# By which algorithm, and to which tolerance, the same likelihood is computed. Dynare 5 overwrites
# `noconstant`, and reads `dsge_varlag` and the `bvar` options only for its VARs.
_ALGORITHMS = """
    aim_solver bvar_prior_decay bvar_prior_flat bvar_prior_lambda bvar_prior_mu bvar_prior_omega
    bvar_prior_tau bvar_prior_train bvar_replic constant diffuse_kalman_tol dr
    dr_cycle_reduction_tol dr_logarithmic_reduction_maxiter dr_logarithmic_reduction_tol dsge_varlag
    dynatol fast_kalman_filter k_order_solver kalman kalman_tol
    keep_kalman_algo_if_singularity_is_detected lik_algo lyapunov lyapunov_complex_threshold
    lyapunov_doubling_tol lyapunov_fixed_point_tol no_init_estimation_check_first_obs noconstant
    qz_zero_threshold rescale_prediction_error_covariance riccati_tol solve_algo solve_tolf
    solve_tolx steady sylvester sylvester_fixed_point_tol threads
    use_univariate_filters_if_singularity_is_detected
"""
# Which nonlinear filter runs. Here that is the argument `filter`, and the solution is pruned.
_FILTERS = """
    cpf_weights distribution_approximation filter_algorithm number_of_particles particle
    particle_filter_options proposal_approximation pruning resampling resampling_method
    resampling_threshold
"""

HARMLESS = frozenset((_SEARCH_AND_SAMPLING + _REPORTS + _ALGORITHMS + _FILTERS).split())
