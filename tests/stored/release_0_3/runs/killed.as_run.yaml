# The input that made this chain, as hartlap_like.Emcee recorded it. Format 1
theory:
  ripple.Ripple:
    params:
      size: null
      angle: null
    speed: 1
    stop_at_error: false
    version: null
    python_path: .
    input_params:
    - size
    - angle
    output_params: []
likelihood:
  hartlap_like.HartlapLikelihood:
    path: null
    data:
    - 0.2
    - 1.7
    - 1.7
    - 0.1
    - -1.6
    - -1.8
    simulations: null
    covariance:
    - 0.09
    - 0.09
    - 0.09
    - 0.09
    - 0.09
    - 0.09
    n_sims: 40
    x: null
    model:
      theory: points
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
    marginalise:
      offset:
        template:
        - 1
        - 1
        - 1
        - 1
        - 1
        - 1
      tilt:
        template:
        - 0
        - 1
        - 2
        - 3
        - 4
        - 5
        prior:
        - 0
        - 0.1
    normalised: false
    prefix: ''
    stop_at_error: true
    type: []
    speed: -1
    version: 0.3.0
    input_params: []
    output_params: []
    as_run:
      format_version: 1
      correction: hartlap
      n: 40
      p: 6
      k: 4
      region_dims: 1
      flat_amplitudes: 2
      constant: -2.0998525389399636
      log_det: none
      obstacle: marginalises with Gaussian priors
params:
  size:
    prior:
      min: 0.5
      max: 4
    ref: 1.5
  angle:
    prior:
      min: -1
      max: 1
    ref: 0.1
sampler:
  hartlap_like.Emcee:
    ess: 100
    max_steps: 100000
    n_walkers: 8
    moves: null
    seed: 1
    sampler_type: mcmc
    supports_periodic_params: true
    version: 0.3.0
output: killed
version: 3.6.2
