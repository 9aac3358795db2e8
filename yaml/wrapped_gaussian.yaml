# Correct a likelihood that Cobaya ships, as if its covariance came from 10 simulations.
# From the top folder: cobaya run yaml/wrapped_gaussian.yaml

likelihood:
  hartlap_like.CorrectedLikelihood:
    likelihood:  # just as it would stand in the block above
      gaussian:
        mean: [0.3, 0.8]
        cov: [[0.0004, -0.0003], [-0.0003, 0.0009]]
        input_params: [omegam, sigma8]
    n_sims: 10
    n_bins: 2
    already_applied: none  # it inverts `cov` as it is
    log_normalisation: log_norm  # its attribute that holds ln L at a perfect fit
    correction: matched

params:
  omegam: {prior: {min: 0, max: 1}}
  sigma8: {prior: {min: 0, max: 2}}

sampler:
  hartlap_like.Emcee: {seed: 1}

output: chains/wrapped_gaussian
