likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    x:
      file: line.txt
      columns: x
    data:
      file: line.txt
      columns: data
    simulations: simulations.txt
    model: line
params:
  a:
    prior:
      min: -10
      max: 10
  b:
    prior:
      min: -10
      max: 10
sampler:
  hartlap_like.Emcee:
    ess: 300
    n_walkers: 8
    seed: 1
output: plain
