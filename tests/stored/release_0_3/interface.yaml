# What version 0.3 offered. It must all keep working, so this file never changes.
names: [CorrectedLikelihood, Covariance, Emcee, Experiment, HartlapLikelihood, InputError, LogLikelihood,
  calibrate, check, cite, compare, compress, coverage, forecast, null_test, plan, predicted_coverage,
  reweight, sample, significance, simulations_needed]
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
  HartlapLikelihood: [extra_covariance, inverse_covariance, already_applied, exclude_sims, n_regions,
    window, model_x, as_run]
  CorrectedLikelihood: [as_run]
  Emcee: [surrogate, jobs]
keywords:
  Experiment: [data, simulations, model, x, priors, periodic, correction, region_dims, n_params, normalised,
    n_sims, exclude_sims, covariance, inverse_covariance, already_applied, extra_covariance, covariance_scale,
    known_mean, resampling, n_regions, x_range, bin_range, mask, blocks, window, model_x, projection,
    marginalise, prefix, path, python_path]
  LogLikelihood: [data, covariance, correction, n_params, region_dims, normalised, marginalise, extra_covariance]
  calibrate: [config, likelihood, max_calls, output, force]
  check: [config, likelihood, max_calls, output, force]
  cite: [subject]
  compare: [config, true_covariance, corrections, chains, reference, labels, params, burn_in, output,
    force]
  compress: [config, likelihood, rough_estimator, rough_covariance, fiducial, max_calls, output, force]
  coverage: [config, likelihood, trials, n_sims, corrections, truth, compress, rough_estimator, rough_covariance,
    linearise, seed, jobs, max_calls, output, force]
  forecast: [subject, n_sims, fiducial, max_calls, output, force]
  null_test: [subject, data, simulations, expected, x, x_range, bin_range, mask, blocks, n_sims, exclude_sims,
    covariance, covariance_scale, resampling, n_regions, path, output, force]
  plan: [n_bins, n_params, n_sims, tolerance]
  predicted_coverage: [correction, n_sims, n_bins, n_params, level, region_dims]
  reweight: [root, correction, likelihood, n_params, n_sims, n_bins, already_applied, log_normalisation,
    burn_in, output, force]
  sample: [subject, ess, seed, surrogate, jobs, output, resume, force, max_steps, n_walkers, moves]
  significance: [subject, 'null', trials, seed, jobs, linearise, max_calls, output, force]
  simulations_needed: [n_bins, n_params, tolerance]
  Covariance.from_simulations: [simulations, known_mean, resampling]
  Covariance.from_matrix: [matrix, n_sims]
  Covariance.cut: [keep]
  Covariance.scaled: [factor]
  Covariance.projected: [projection]
  LogLikelihood.__call__: [prediction, templates]
  LogLikelihood.evaluate: [prediction, templates]
  Experiment.log_like: [point]
  Experiment.log_posterior: [point]
  HartlapLikelihood.get_requirements: []
  HartlapLikelihood.predict: []
  HartlapLikelihood.nuisance_templates: []
  Emcee.samples: [combined, skip_samples, to_getdist]
  Emcee.products: []
flags:
  demo: [--help, --json, --output, --force, --seed]
  simulate: [--help, --json, --output, --force, --model, --covariance, --n-bins, --n-sims, --sigma, --epsilon,
    --seed]
  plan: [--help, --json, --n-bins, --n-params, --n-sims, --tolerance]
  forecast: [--help, --json, --output, --force, --n-sims, --fiducial, --max-calls]
  check: [--help, --json, --output, --force, --likelihood, --max-calls]
  coverage: [--help, --json, --output, --force, --likelihood, --max-calls, --trials, --n-sims, --corrections,
    --truth, --jobs, --compress, --rough-estimator, --rough-covariance, --linearise, --seed]
  calibrate: [--help, --json, --output, --force, --likelihood, --max-calls]
  null-test: [--help, --json, --output, --force, --data, --simulations, --expected, --x, --x-range, --bin-range,
    --mask, --blocks, --n-sims, --exclude-sims, --covariance-scale]
  significance: [--help, --json, --output, --force, --null, --trials, --jobs, --linearise, --max-calls,
    --seed]
  compress: [--help, --json, --output, --force, --likelihood, --max-calls, --rough-estimator, --rough-covariance,
    --fiducial]
  compare: [--help, --json, --output, --force, --true-covariance, --corrections, --chains, --reference,
    --labels, --params, --burn-in]
  reweight: [--help, --json, --output, --force, --correction, --likelihood, --n-params, --n-sims, --n-bins,
    --already-applied, --log-normalisation, --burn-in]
  cite: [--help, --json]
  paper: [--help, --json, --output, --force, --quick, --jobs, --seed]
json_keys:
  plan --n-bins 30 --n-params 2 --n-sims 100: [format_version, n_bins, n_params, tolerance, n_sims_needed,
    n_sims, corrections/none/factor, corrections/none/exponent, corrections/none/coverage68, corrections/none/coverage95,
    corrections/none/width_ratio, corrections/hartlap/factor, corrections/hartlap/exponent, corrections/hartlap/coverage68,
    corrections/hartlap/coverage95, corrections/hartlap/width_ratio, corrections/sellentin_heavens/factor,
    corrections/sellentin_heavens/exponent, corrections/sellentin_heavens/coverage68, corrections/sellentin_heavens/coverage95,
    corrections/sellentin_heavens/width_ratio, corrections/dodelson_schneider/factor, corrections/dodelson_schneider/exponent,
    corrections/dodelson_schneider/coverage68, corrections/dodelson_schneider/coverage95, corrections/dodelson_schneider/width_ratio,
    corrections/percival2014/factor, corrections/percival2014/exponent, corrections/percival2014/coverage68,
    corrections/percival2014/coverage95, corrections/percival2014/width_ratio, corrections/percival2022_gaussian/factor,
    corrections/percival2022_gaussian/exponent, corrections/percival2022_gaussian/coverage68, corrections/percival2022_gaussian/coverage95,
    corrections/percival2022_gaussian/width_ratio, corrections/percival2022/factor, corrections/percival2022/exponent,
    corrections/percival2022/coverage68, corrections/percival2022/coverage95, corrections/percival2022/width_ratio,
    corrections/matched/factor, corrections/matched/exponent, corrections/matched/coverage68, corrections/matched/coverage95,
    corrections/matched/width_ratio, unavailable, compressed_width_ratio]
  simulate --output toy: [format_version, model, truth/a, truth/b, n_bins, n_sims, sigma, epsilon, files/data,
    files/simulations, files/true_covariance, files/config, files/true_config]
  forecast yaml/line_with_priors.yaml: [format_version, params/a/sd, params/a/sd_low, params/a/sd_high,
    params/a/usual_sd, params/a/attained_sd, params/a/converged, params/a/fiducial, params/b/sd, params/b/sd_low,
    params/b/sd_high, params/b/usual_sd, params/b/attained_sd, params/b/converged, params/b/fiducial,
    covariance, fisher, noise_share, seeds_needed, compressed, warnings, figure]
  check yaml/line_with_priors.yaml: [format_version, n_sims, n_bins, blocks, n_params, correction, effective_n_params,
    predicted_coverage68, predicted_coverage68_by_param/a, predicted_coverage68_by_param/b, condition_number,
    simulations_tested, outliers, outlier_names, near_copies, non_gaussian_bins, serial/correlation, serial/p_value,
    fit/raw_chi2, fit/p_value, fit/params/a, fit/params/b, fit/calls, fit/converged, false_alarm_rate,
    figure, recommendation]
  check emulator.yaml: [format_version, n_nodes, n_bins, n_summaries, held_out_error, emulator_error,
    emulator_share/a, emulator_share/b, prior_beyond_nodes, fit_beyond_nodes, fit/params/a, fit/params/b,
    fit/raw_chi2, fit/p_value, data_p_value, outlier_names, false_alarm_rate, recommendation, figure]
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
  coverage emulator.yaml --trials 5: [format_version, source, trials, n_sims, n_bins, corrections/emulator/params/a/coverage68,
    corrections/emulator/params/a/coverage68_error, corrections/emulator/params/a/coverage95, corrections/emulator/params/a/coverage95_error,
    corrections/emulator/params/a/rms_error, corrections/emulator/params/a/mean_width, corrections/emulator/params/b/coverage68,
    corrections/emulator/params/b/coverage68_error, corrections/emulator/params/b/coverage95, corrections/emulator/params/b/coverage95_error,
    corrections/emulator/params/b/rms_error, corrections/emulator/params/b/mean_width, usual/params/a/coverage68,
    usual/params/a/coverage68_error, usual/params/a/coverage95, usual/params/a/coverage95_error, usual/params/a/rms_error,
    usual/params/a/mean_width, usual/params/b/coverage68, usual/params/b/coverage68_error, usual/params/b/coverage95,
    usual/params/b/coverage95_error, usual/params/b/rms_error, usual/params/b/mean_width, warnings, figure]
  null-test fixed.yaml: [format_version, tests/data/n_sims, tests/data/n_bins, tests/data/chi2, tests/data/p_value,
    tests/data/sigma, tests/data/usual_p_value, tests/data/rank_p_value, tests/data/trust, tests/data/too_good,
    p_value, sigma, method, worst, warnings, figure]
  significance yaml/line_with_priors.yaml --null b=1 --trials 5: [format_version, null/b, best_fit/a,
    best_fit/b, delta_chi2, p_value, sigma, method, inexact, linear/p_value, linear/sigma, usual/p_value,
    usual/sigma, simulated/p_value, simulated/p_value_error, simulated/sigma, simulated/is_bound, simulated/trials,
    simulated/source, warnings, figure]
  compare --chains runs/plain runs/derived --reference runs/wall: [format_version, chains/true/root, chains/true/burn_in,
    chains/true/temperature, chains/true/ess, chains/true/params/a/mean, chains/true/params/a/sd, chains/true/params/b/mean,
    chains/true/params/b/sd, chains/true/area68, chains/true/area95, chains/true/area68_ratio, chains/true/area95_ratio,
    chains/true/expected_area68_ratio, chains/true/expected_area68_ratio_sd, chains/true/log_evidence,
    chains/true/log_evidence_sd, chains/true/log_bayes_factor, chains/true/log_bayes_factor_sd, chains/true/no_bayes_factor,
    chains/plain/root, chains/plain/burn_in, chains/plain/temperature, chains/plain/ess, chains/plain/params/a/mean,
    chains/plain/params/a/sd, chains/plain/params/b/mean, chains/plain/params/b/sd, chains/plain/area68,
    chains/plain/area95, chains/plain/area68_ratio, chains/plain/area95_ratio, chains/plain/expected_area68_ratio,
    chains/plain/expected_area68_ratio_sd, chains/plain/log_evidence, chains/plain/log_evidence_sd, chains/plain/log_bayes_factor,
    chains/plain/log_bayes_factor_sd, chains/plain/no_bayes_factor, chains/derived/root, chains/derived/burn_in,
    chains/derived/temperature, chains/derived/ess, chains/derived/params/a/mean, chains/derived/params/a/sd,
    chains/derived/params/b/mean, chains/derived/params/b/sd, chains/derived/area68, chains/derived/area95,
    chains/derived/area68_ratio, chains/derived/area95_ratio, chains/derived/expected_area68_ratio, chains/derived/expected_area68_ratio_sd,
    chains/derived/log_evidence, chains/derived/log_evidence_sd, chains/derived/log_bayes_factor, chains/derived/log_bayes_factor_sd,
    chains/derived/no_bayes_factor, area_params, warnings, figure]
  reweight runs/wall --correction sellentin_heavens: [format_version, root, correction, likelihoods/hartlap_like.HartlapLikelihood/n_params,
    likelihoods/hartlap_like.HartlapLikelihood/n_sims, likelihoods/hartlap_like.HartlapLikelihood/n_bins,
    likelihoods/hartlap_like.HartlapLikelihood/old_correction, params/a/mean, params/a/sd, params/a/old_mean,
    params/a/old_sd, params/b/mean, params/b/sd, params/b/old_mean, params/b/old_sd, burn_in, old_ess,
    ess, pareto_k, warnings, figure]
  cite yaml/line_with_priors.yaml: [format_version, text, bibtex, warnings]
  demo: [format_version, models/line/chains/true/root, models/line/chains/true/burn_in, models/line/chains/true/temperature,
    models/line/chains/true/ess, models/line/chains/true/params/a/mean, models/line/chains/true/params/a/sd,
    models/line/chains/true/params/b/mean, models/line/chains/true/params/b/sd, models/line/chains/true/area68,
    models/line/chains/true/area95, models/line/chains/true/area68_ratio, models/line/chains/true/area95_ratio,
    models/line/chains/true/expected_area68_ratio, models/line/chains/true/expected_area68_ratio_sd, models/line/chains/true/log_evidence,
    models/line/chains/true/log_evidence_sd, models/line/chains/true/log_bayes_factor, models/line/chains/true/log_bayes_factor_sd,
    models/line/chains/true/no_bayes_factor, models/line/chains/none/root, models/line/chains/none/burn_in,
    models/line/chains/none/temperature, models/line/chains/none/ess, models/line/chains/none/params/a/mean,
    models/line/chains/none/params/a/sd, models/line/chains/none/params/b/mean, models/line/chains/none/params/b/sd,
    models/line/chains/none/area68, models/line/chains/none/area95, models/line/chains/none/area68_ratio,
    models/line/chains/none/area95_ratio, models/line/chains/none/expected_area68_ratio, models/line/chains/none/expected_area68_ratio_sd,
    models/line/chains/none/log_evidence, models/line/chains/none/log_evidence_sd, models/line/chains/none/log_bayes_factor,
    models/line/chains/none/log_bayes_factor_sd, models/line/chains/none/no_bayes_factor, models/line/chains/hartlap/root,
    models/line/chains/hartlap/burn_in, models/line/chains/hartlap/temperature, models/line/chains/hartlap/ess,
    models/line/chains/hartlap/params/a/mean, models/line/chains/hartlap/params/a/sd, models/line/chains/hartlap/params/b/mean,
    models/line/chains/hartlap/params/b/sd, models/line/chains/hartlap/area68, models/line/chains/hartlap/area95,
    models/line/chains/hartlap/area68_ratio, models/line/chains/hartlap/area95_ratio, models/line/chains/hartlap/expected_area68_ratio,
    models/line/chains/hartlap/expected_area68_ratio_sd, models/line/chains/hartlap/log_evidence, models/line/chains/hartlap/log_evidence_sd,
    models/line/chains/hartlap/log_bayes_factor, models/line/chains/hartlap/log_bayes_factor_sd, models/line/chains/hartlap/no_bayes_factor,
    models/line/chains/matched/root, models/line/chains/matched/burn_in, models/line/chains/matched/temperature,
    models/line/chains/matched/ess, models/line/chains/matched/params/a/mean, models/line/chains/matched/params/a/sd,
    models/line/chains/matched/params/b/mean, models/line/chains/matched/params/b/sd, models/line/chains/matched/area68,
    models/line/chains/matched/area95, models/line/chains/matched/area68_ratio, models/line/chains/matched/area95_ratio,
    models/line/chains/matched/expected_area68_ratio, models/line/chains/matched/expected_area68_ratio_sd,
    models/line/chains/matched/log_evidence, models/line/chains/matched/log_evidence_sd, models/line/chains/matched/log_bayes_factor,
    models/line/chains/matched/log_bayes_factor_sd, models/line/chains/matched/no_bayes_factor, models/line/area_params,
    models/line/warnings, models/line/figure, models/power_law/chains/true/root, models/power_law/chains/true/burn_in,
    models/power_law/chains/true/temperature, models/power_law/chains/true/ess, models/power_law/chains/true/params/a/mean,
    models/power_law/chains/true/params/a/sd, models/power_law/chains/true/params/b/mean, models/power_law/chains/true/params/b/sd,
    models/power_law/chains/true/area68, models/power_law/chains/true/area95, models/power_law/chains/true/area68_ratio,
    models/power_law/chains/true/area95_ratio, models/power_law/chains/true/expected_area68_ratio, models/power_law/chains/true/expected_area68_ratio_sd,
    models/power_law/chains/true/log_evidence, models/power_law/chains/true/log_evidence_sd, models/power_law/chains/true/log_bayes_factor,
    models/power_law/chains/true/log_bayes_factor_sd, models/power_law/chains/true/no_bayes_factor, models/power_law/chains/none/root,
    models/power_law/chains/none/burn_in, models/power_law/chains/none/temperature, models/power_law/chains/none/ess,
    models/power_law/chains/none/params/a/mean, models/power_law/chains/none/params/a/sd, models/power_law/chains/none/params/b/mean,
    models/power_law/chains/none/params/b/sd, models/power_law/chains/none/area68, models/power_law/chains/none/area95,
    models/power_law/chains/none/area68_ratio, models/power_law/chains/none/area95_ratio, models/power_law/chains/none/expected_area68_ratio,
    models/power_law/chains/none/expected_area68_ratio_sd, models/power_law/chains/none/log_evidence,
    models/power_law/chains/none/log_evidence_sd, models/power_law/chains/none/log_bayes_factor, models/power_law/chains/none/log_bayes_factor_sd,
    models/power_law/chains/none/no_bayes_factor, models/power_law/chains/hartlap/root, models/power_law/chains/hartlap/burn_in,
    models/power_law/chains/hartlap/temperature, models/power_law/chains/hartlap/ess, models/power_law/chains/hartlap/params/a/mean,
    models/power_law/chains/hartlap/params/a/sd, models/power_law/chains/hartlap/params/b/mean, models/power_law/chains/hartlap/params/b/sd,
    models/power_law/chains/hartlap/area68, models/power_law/chains/hartlap/area95, models/power_law/chains/hartlap/area68_ratio,
    models/power_law/chains/hartlap/area95_ratio, models/power_law/chains/hartlap/expected_area68_ratio,
    models/power_law/chains/hartlap/expected_area68_ratio_sd, models/power_law/chains/hartlap/log_evidence,
    models/power_law/chains/hartlap/log_evidence_sd, models/power_law/chains/hartlap/log_bayes_factor,
    models/power_law/chains/hartlap/log_bayes_factor_sd, models/power_law/chains/hartlap/no_bayes_factor,
    models/power_law/chains/matched/root, models/power_law/chains/matched/burn_in, models/power_law/chains/matched/temperature,
    models/power_law/chains/matched/ess, models/power_law/chains/matched/params/a/mean, models/power_law/chains/matched/params/a/sd,
    models/power_law/chains/matched/params/b/mean, models/power_law/chains/matched/params/b/sd, models/power_law/chains/matched/area68,
    models/power_law/chains/matched/area95, models/power_law/chains/matched/area68_ratio, models/power_law/chains/matched/area95_ratio,
    models/power_law/chains/matched/expected_area68_ratio, models/power_law/chains/matched/expected_area68_ratio_sd,
    models/power_law/chains/matched/log_evidence, models/power_law/chains/matched/log_evidence_sd, models/power_law/chains/matched/log_bayes_factor,
    models/power_law/chains/matched/log_bayes_factor_sd, models/power_law/chains/matched/no_bayes_factor,
    models/power_law/area_params, models/power_law/warnings, models/power_law/figure]
  paper --quick: [format_version, seed, repetitions/traces, repetitions/marginals, repetitions/bootstrap,
    repetitions/log-normal, repetitions/pair counts, figures, curves]
