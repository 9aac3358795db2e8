# The input that made this chain, as hartlap_like.Emcee recorded it. Format 1
theory: null
likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    data:
      file: observed.txt
      columns: data
    simulations: null
    covariance: null
    n_sims: null
    x:
      file: observed.txt
      columns: x
    model:
      emulator:
        params: nodes.txt
        vectors: vectors.txt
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
      correction: none
      n: none
      p: 2
      k: 2
      region_dims: 1
      flat_amplitudes: 0
      constant: 0.0
      log_det: none
      obstacle: has an emulator of 40 nodes
params:
  a:
    prior:
      min: -0.9
      max: 0.9
  b:
    prior:
      min: -0.9
      max: 0.9
sampler:
  hartlap_like.Emcee:
    ess: 60
    max_steps: 100000
    n_walkers: 8
    moves: null
    seed: 1
    sampler_type: mcmc
    supports_periodic_params: true
    version: 0.3.0
    surrogate: true
output: emulator
version: 3.6.2
