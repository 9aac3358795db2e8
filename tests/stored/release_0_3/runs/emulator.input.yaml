likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    x:
      file: observed.txt
      columns: x
    data:
      file: observed.txt
      columns: data
    model:
      emulator:
        params: nodes.txt
        vectors: vectors.txt
params:
  a:
    prior:
      min: -0.9
      max: 0.9
  b:
    prior:
      min: -0.9
      max: 0.9
sampler:
  hartlap_like.Emcee:
    ess: 60
    n_walkers: 8
    seed: 1
    surrogate: true
output: emulator
