theory:
  ripple.Ripple:
    python_path: .
likelihood:
  hartlap_like.HartlapLikelihood:
    data:
    - 0.2
    - 1.7
    - 1.7
    - 0.1
    - -1.6
    - -1.8
    covariance:
    - 0.09
    - 0.09
    - 0.09
    - 0.09
    - 0.09
    - 0.09
    n_sims: 40
    correction: sellentin_heavens
    model:
      theory: points
  other: 'lambda size, level: -2 * (level - size) ** 2'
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
    n_walkers: 8
    seed: 1
output: maximising
