# Written by `hartlap-like compress`. Compress again if you change the cuts or priors.
# Do not raise n_sims: the later simulations are in the projection.
likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    x: {file: line.txt, columns: x}
    data: {file: line.txt, columns: data}
    simulations: simulations.txt
    model: line
    projection: {file: compressed/projection.txt, path: .}
    correction: matched
    n_sims: 20
params:
  a:
    prior: {min: -10, max: 10}
  b:
    prior: {min: -10, max: 10}
sampler:
  hartlap_like.Emcee: {ess: 300, n_walkers: 8, seed: 1}
output: compressed/chains/compressed
