# What version 0.1 offered. It must all keep working, so this file never changes.
names: [CorrectedLikelihood, Covariance, Emcee, HartlapLikelihood, InputError, LogLikelihood, predicted_coverage,
  simulations_needed]
options:
  HartlapLikelihood: {path: null, data: null, simulations: null, covariance: null, n_sims: null, x: null,
    model: null, x_range: null, bin_range: null, mask: null, blocks: null, correction: hartlap, region_dims: 1,
    n_params: null, covariance_scale: 1, known_mean: null, resampling: null, projection: null, marginalise: null,
    normalised: false, prefix: '', stop_at_error: true}
  CorrectedLikelihood: {likelihood: null, n_sims: null, n_bins: null, already_applied: null, log_normalisation: null,
    correction: hartlap, region_dims: 1, n_params: null, prefix: ''}
  Emcee: {ess: 10000, max_steps: 100000, n_walkers: null, moves: null, seed: null, sampler_type: mcmc}
flags:
  demo: [--help, --json, --output, --force, --seed]
  simulate: [--help, --json, --output, --force, --model, --covariance, --n-bins, --n-sims, --sigma, --epsilon,
    --seed]
  compare: [--help, --json, --output, --force, --true-covariance, --corrections, --chains, --reference,
    --params, --burn-in]
  plan: [--help, --json, --n-bins, --n-params, --n-sims, --tolerance]
  check: [--help, --json, --output, --force, --likelihood]
  coverage: [--help, --json, --output, --force, --likelihood, --trials, --n-sims, --corrections, --compress,
    --rough-covariance, --linearise, --seed]
  compress: [--help, --json, --output, --force, --likelihood, --rough-covariance, --fiducial]
  paper: [--help, --json, --output, --force, --quick, --jobs, --seed]
json_keys:
  plan --n-bins 48 --n-params 2 --n-sims 52: [format_version, n_bins, n_params, tolerance, n_sims_needed,
    n_sims, corrections/none/factor, corrections/none/exponent, corrections/none/coverage68, corrections/none/coverage95,
    corrections/none/width_ratio, corrections/hartlap/factor, corrections/hartlap/exponent, corrections/hartlap/coverage68,
    corrections/hartlap/coverage95, corrections/hartlap/width_ratio, corrections/sellentin_heavens/factor,
    corrections/sellentin_heavens/exponent, corrections/sellentin_heavens/coverage68, corrections/sellentin_heavens/coverage95,
    corrections/sellentin_heavens/width_ratio, corrections/matched/factor, corrections/matched/exponent,
    corrections/matched/coverage68, corrections/matched/coverage95, corrections/matched/width_ratio, unavailable/dodelson_schneider,
    unavailable/percival2014, unavailable/percival2022_gaussian, unavailable/percival2022, compressed_width_ratio]
  simulate: [format_version, model, truth/a, truth/b, n_bins, n_sims, sigma, epsilon, files/data, files/simulations,
    files/true_covariance, files/config, files/true_config]
  check yaml/line_hartlap.yaml: [format_version, n_sims, n_bins, n_params, correction, predicted_coverage68,
    condition_number, outliers, outlier_names, non_gaussian_bins, serial/correlation, serial/p_value,
    simulations_tested, near_copies, fit/raw_chi2, fit/p_value, fit/params/a, fit/params/b, false_alarm_rate,
    figure, recommendation]
  coverage yaml/line_hartlap.yaml --trials 5 --corrections matched: [format_version, source, trials, n_sims,
    n_bins, compressed, truth/a, truth/b, intervals/exact, corrections/matched/params/a/coverage68, corrections/matched/params/a/coverage68_error,
    corrections/matched/params/a/coverage95, corrections/matched/params/a/coverage95_error, corrections/matched/params/a/width_ratio,
    corrections/matched/params/b/coverage68, corrections/matched/params/b/coverage68_error, corrections/matched/params/b/coverage95,
    corrections/matched/params/b/coverage95_error, corrections/matched/params/b/width_ratio, figure]
  compress yaml/power_law_hartlap.yaml --fiducial a=2 b=1.5 --output small: [format_version, config, projection,
    n_sims, n_bins, n_summaries, widths/a/before, widths/a/after, widths/b/before, widths/b/after, fiducial/a,
    fiducial/b, best_fit/a, best_fit/b, degenerate, warnings]
  compare yaml/line_hartlap.yaml --corrections hartlap: [format_version, chains/hartlap/root, chains/hartlap/burn_in,
    chains/hartlap/ess, chains/hartlap/params/a/mean, chains/hartlap/params/a/sd, chains/hartlap/params/b/mean,
    chains/hartlap/params/b/sd, chains/hartlap/area68, chains/hartlap/area95, chains/hartlap/area68_ratio,
    chains/hartlap/area95_ratio, chains/hartlap/expected_area68_ratio, chains/hartlap/expected_area68_ratio_sd,
    area_params, warnings, figure]
