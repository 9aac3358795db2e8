# A likelihood that forbids a part of the posterior, by returning a huge value.
likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    x: {file: line.txt, columns: x}
    data: {file: line.txt, columns: data}
    simulations: simulations.txt
    model: line
  wall: "lambda a: -1e30 if a > 2.1 else 0"
params:
  a: {prior: {min: -10, max: 10}}
  b: {prior: {min: -10, max: 10}}
sampler:
  hartlap_like.Emcee: {ess: 150, n_walkers: 8, seed: 1}
