# A slow theory with marginalised amplitudes. The theory is ripple.py of release 0.2.
theory:
  ripple.Ripple: {python_path: .}
likelihood:
  hartlap_like.HartlapLikelihood:
    data: [0.2, 1.7, 1.7, 0.1, -1.6, -1.8]
    covariance: [0.09, 0.09, 0.09, 0.09, 0.09, 0.09]
    n_sims: 40
    correction: hartlap
    model: {theory: points}
    marginalise:
      offset: {template: [1, 1, 1, 1, 1, 1]}
      tilt: {template: [0, 1, 2, 3, 4, 5], prior: [0, 0.1]}
params:
  size: {prior: {min: 0.5, max: 4}, ref: 1.5}
  angle: {prior: {min: -1, max: 1}, ref: 0.1}
sampler:
  hartlap_like.Emcee: {ess: 100, n_walkers: 8, seed: 1}
