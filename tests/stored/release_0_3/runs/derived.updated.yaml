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
    output_params:
    - raw_chi2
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
params:
  a:
    prior:
      min: -10
      max: 10
  b:
    prior:
      min: -10
      max: 10
  raw_chi2:
    derived: true
  total:
    derived: 'lambda a, b: a + b'
sampler:
  hartlap_like.Emcee:
    ess: 300
    max_steps: 100000
    n_walkers: 8
    moves: null
    seed: 1
    sampler_type: mcmc
    supports_periodic_params: true
    version: 0.3.0
output: derived
version: 3.6.2
