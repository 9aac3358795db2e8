# Describes a chain of hartlap_like.sample, for getdist and for a resume. Format 1
likelihood:
  experiment_0:
    correction: hartlap
    region_dims: 1
    n_params: null
    n_sims: 40
    as_run:
      format_version: 1
      correction: hartlap
      n: 40
      p: 6
      k: 2
      region_dims: 1
      flat_amplitudes: 0
      constant: 0.0
      log_det: none
      obstacle: none
  experiment_1:
    correction: hartlap
    region_dims: 1
    n_params: null
    n_sims: 40
    as_run:
      format_version: 1
      correction: hartlap
      n: 40
      p: 6
      k: 2
      region_dims: 1
      flat_amplitudes: 0
      constant: 0.0
      log_det: none
      obstacle: none
params:
  a:
    prior:
      min: -10.0
      max: 10.0
  b:
    prior:
      min: -10.0
      max: 10.0
sampler:
  hartlap_like.Emcee:
    n_walkers: 8
    moves: null
    sampler_type: mcmc
