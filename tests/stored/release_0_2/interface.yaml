# What version 0.2 offered. It must all keep working, so this file never changes.
names: [CorrectedLikelihood, Covariance, Emcee, Experiment, HartlapLikelihood, InputError, LogLikelihood,
  calibrate, check, compare, compress, coverage, plan, predicted_coverage, reweight, simulations_needed]
options:
  HartlapLikelihood:
    path: null
    data: null
    simulations: null
    covariance: null
    n_sims: null
    x: null
    model: null
    x_range: null
    bin_range: null
    mask: null
    blocks: null
    correction: hartlap
    region_dims: 1
    n_params: null
    covariance_scale: 1
    known_mean: null
    resampling: null
    projection: null
    marginalise: null
    normalised: false
    prefix: ''
    stop_at_error: true
    type: []
    speed: -1
    version: null
  CorrectedLikelihood:
    likelihood: null
    n_sims: null
    n_bins: null
    already_applied: null
    log_normalisation: null
    correction: hartlap
    region_dims: 1
    n_params: null
    prefix: ''
    type: []
    speed: -1
    stop_at_error: false
    version: null
  Emcee: {ess: 10000, max_steps: 100000, n_walkers: null, moves: null, seed: null, sampler_type: mcmc,
    supports_periodic_params: true, version: null}
options_without_default:
  HartlapLikelihood: [extra_covariance, inverse_covariance, already_applied, exclude_sims, window, model_x,
    as_run]
  CorrectedLikelihood: [as_run]
  Emcee: [surrogate]
keywords:
  Experiment: [model, priors, correction, region_dims, n_params, normalised, marginalise, prefix, python_path]
  LogLikelihood: [data, covariance, correction, n_params, region_dims, normalised, marginalise, extra_covariance]
  calibrate: [config, likelihood, max_calls, output, force]
  check: [config, likelihood, max_calls, output, force]
  compare: [config, true_covariance, corrections, chains, reference, labels, params, burn_in, output,
    force]
  compress: [config, likelihood, rough_estimator, rough_covariance, fiducial, max_calls, output, force]
  coverage: [config, likelihood, trials, n_sims, corrections, truth, compress, rough_estimator, rough_covariance,
    linearise, seed, jobs, max_calls, output, force]
  plan: [n_bins, n_params, n_sims, tolerance]
  predicted_coverage: [correction, n_sims, n_bins, n_params, level, region_dims]
  reweight: [root, correction, likelihood, n_params, n_sims, n_bins, already_applied, log_normalisation,
    burn_in, output, force]
  simulations_needed: [n_bins, n_params, tolerance]
  Covariance.from_simulations: [simulations, known_mean, resampling]
  Covariance.from_matrix: [matrix, n_sims]
  Covariance.cut: [keep]
  Covariance.scaled: [factor]
  Covariance.projected: [projection]
  LogLikelihood.evaluate: [prediction, templates]
  Experiment.log_like: [point]
  Experiment.log_posterior: [point]
flags:
  demo: [--help, --json, --output, --force, --seed]
  simulate: [--help, --json, --output, --force, --model, --covariance, --n-bins, --n-sims, --sigma, --epsilon,
    --seed]
  compare: [--help, --json, --output, --force, --true-covariance, --corrections, --chains, --reference,
    --labels, --params, --burn-in]
  plan: [--help, --json, --n-bins, --n-params, --n-sims, --tolerance]
  check: [--help, --json, --output, --force, --likelihood, --max-calls]
  coverage: [--help, --json, --output, --force, --likelihood, --max-calls, --trials, --n-sims, --corrections,
    --truth, --jobs, --compress, --rough-estimator, --rough-covariance, --linearise, --seed]
  calibrate: [--help, --json, --output, --force, --likelihood, --max-calls]
  reweight: [--help, --json, --output, --force, --correction, --likelihood, --n-params, --n-sims, --n-bins,
    --already-applied, --log-normalisation, --burn-in]
  compress: [--help, --json, --output, --force, --likelihood, --max-calls, --rough-estimator, --rough-covariance,
    --fiducial]
  paper: [--help, --json, --output, --force, --quick, --jobs, --seed]
json_keys:
  check yaml/line_with_priors.yaml: [format_version, n_sims, n_bins, blocks, n_params, correction, effective_n_params,
    predicted_coverage68, predicted_coverage68_by_param/a, predicted_coverage68_by_param/b, condition_number,
    simulations_tested, outliers, outlier_names, near_copies, non_gaussian_bins, serial/correlation, serial/p_value,
    fit/raw_chi2, fit/p_value, fit/params/a, fit/params/b, fit/calls, fit/converged, false_alarm_rate,
    figure, recommendation]
  calibrate yaml/line_with_priors.yaml: [format_version, config, likelihoods/hartlap_like.HartlapLikelihood/n_params,
    likelihoods/hartlap_like.HartlapLikelihood/counted, likelihoods/hartlap_like.HartlapLikelihood/k,
    likelihoods/hartlap_like.HartlapLikelihood/correction, likelihoods/hartlap_like.HartlapLikelihood/coverage68_if_counted,
    best_fit/a, best_fit/b, warnings]
  compress yaml/line_with_priors.yaml: [format_version, config, projection, n_sims, n_set_aside, n_bins,
    n_summaries, n_pinned, n_bends, n_params, rough_covariance, fit/p_value, fit/resolution, likelihoods/hartlap_like.HartlapLikelihood/projection,
    likelihoods/hartlap_like.HartlapLikelihood/n_sims, likelihoods/hartlap_like.HartlapLikelihood/n_set_aside,
    likelihoods/hartlap_like.HartlapLikelihood/n_bins, likelihoods/hartlap_like.HartlapLikelihood/n_summaries,
    likelihoods/hartlap_like.HartlapLikelihood/n_pinned, likelihoods/hartlap_like.HartlapLikelihood/n_bends,
    likelihoods/hartlap_like.HartlapLikelihood/n_params, likelihoods/hartlap_like.HartlapLikelihood/rough_covariance,
    likelihoods/hartlap_like.HartlapLikelihood/fit/p_value, likelihoods/hartlap_like.HartlapLikelihood/fit/resolution,
    widths/a/before, widths/a/after, widths/b/before, widths/b/after, fiducial/a, fiducial/b, best_fit/a,
    best_fit/b, degenerate, warnings]
  coverage yaml/line_with_priors.yaml --trials 5 --corrections matched --compress: [format_version, source,
    trials, n_sims, n_bins, compressed, truth/a, truth/b, drawn, approximated, intervals/sampled, corrections/matched/params/a/coverage68,
    corrections/matched/params/a/coverage68_error, corrections/matched/params/a/coverage95, corrections/matched/params/a/coverage95_error,
    corrections/matched/params/a/width_ratio, corrections/matched/params/b/coverage68, corrections/matched/params/b/coverage68_error,
    corrections/matched/params/b/coverage95, corrections/matched/params/b/coverage95_error, corrections/matched/params/b/width_ratio,
    known_covariance/params/a/coverage68, known_covariance/params/a/coverage68_error, known_covariance/params/a/coverage95,
    known_covariance/params/a/coverage95_error, known_covariance/params/a/width_ratio, known_covariance/params/b/coverage68,
    known_covariance/params/b/coverage68_error, known_covariance/params/b/coverage95, known_covariance/params/b/coverage95_error,
    known_covariance/params/b/width_ratio, unavailable, warnings, figure]
  compare --chains chains/line_hartlap: [format_version, chains/line_hartlap/root, chains/line_hartlap/burn_in,
    chains/line_hartlap/temperature, chains/line_hartlap/ess, chains/line_hartlap/params/a/mean, chains/line_hartlap/params/a/sd,
    chains/line_hartlap/params/b/mean, chains/line_hartlap/params/b/sd, chains/line_hartlap/area68, chains/line_hartlap/area95,
    chains/line_hartlap/area68_ratio, chains/line_hartlap/area95_ratio, chains/line_hartlap/expected_area68_ratio,
    chains/line_hartlap/expected_area68_ratio_sd, area_params, warnings, figure]
  reweight chains/line_hartlap --correction sellentin_heavens: [format_version, root, correction, likelihoods/hartlap_like.HartlapLikelihood/n_params,
    likelihoods/hartlap_like.HartlapLikelihood/n_sims, likelihoods/hartlap_like.HartlapLikelihood/n_bins,
    likelihoods/hartlap_like.HartlapLikelihood/old_correction, params/a/mean, params/a/sd, params/a/old_mean,
    params/a/old_sd, params/b/mean, params/b/sd, params/b/old_mean, params/b/old_sd, burn_in, old_ess,
    ess, pareto_k, warnings, figure]
