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
    correction: sellentin_heavens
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
    version: 0.2.0
    input_params: []
    output_params: []
    as_run:
      format_version: 1
      correction: sellentin_heavens
      n: 40
      p: 6
      k: 2
      region_dims: 1
      flat_amplitudes: 0
      constant: 0.0
      log_det: none
      obstacle: none
  other:
    type: []
    speed: -1
    stop_at_error: false
    version: null
    external: 'lambda size, level: -2 * (level - size) ** 2'
    input_params:
    - size
    - level
    output_params: []
params:
  size:
    prior:
      dist: loguniform
      a: 0.1
      b: 10
      loc: 0
    ref: 1.5
  angle:
    prior:
    - 0
    - 6.283185307179586
    periodic: true
    ref: 0.4
  level:
    prior:
      dist: norm
      loc: 2
      scale: 1
sampler:
  hartlap_like.Emcee:
    ess: 60
    max_steps: 100000
    n_walkers: 8
    moves: null
    seed: 1
    sampler_type: mcmc
    supports_periodic_params: true
    version: 0.2.0
output: sampling
version: 3.6.2
