# The input that made this chain, as hartlap_like.Emcee recorded it. Format 1
theory: null
likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    data:
      file: line.txt
      columns: data
    simulations: simulations.txt
    covariance: null
    n_sims: null
    x:
      file: line.txt
      columns: x
    model: line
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
    version: 0.3.0
    input_params:
    - a
    - b
    output_params: []
    as_run:
      format_version: 1
      correction: hartlap
      n: 40
      p: 12
      k: 2
      region_dims: 1
      flat_amplitudes: 0
      constant: 0.0
      log_det: none
      obstacle: none
  wall:
    type: []
    speed: -1
    stop_at_error: false
    version: null
    external: 'lambda a: -1e30 if a > 2.1 else 0'
    input_params:
    - a
    output_params: []
params:
  a:
    prior:
      min: -10
      max: 10
  b:
    prior:
      min: -10
      max: 10
sampler:
  hartlap_like.Emcee:
    ess: 150
    max_steps: 100000
    n_walkers: 8
    moves: null
    seed: 1
    sampler_type: mcmc
    supports_periodic_params: true
    version: 0.3.0
output: wall
version: 3.6.2
