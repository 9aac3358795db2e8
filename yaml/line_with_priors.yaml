# A line whose intercept a prior pins down.
# From the top folder: hartlap-like calibrate yaml/line_with_priors.yaml

likelihood:
  hartlap_like.HartlapLikelihood:
    path: yaml/data/line
    x: {file: data.txt, columns: x}
    data: {file: data.txt, columns: data}
    simulations: simulations.txt
    model: line
    correction: matched  # which takes k: it counts 2, and the data fit about 1

params:
  a: {prior: {min: -10, max: 10}}
  b: {prior: {dist: norm, loc: 1, scale: 0.03}}

sampler:
  hartlap_like.Emcee: {ess: 20000, seed: 1}

output: chains/line_with_priors
