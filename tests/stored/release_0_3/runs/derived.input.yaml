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
  raw_chi2: null
  total:
    derived: 'lambda a, b: a + b'
sampler:
  hartlap_like.Emcee:
    ess: 300
    n_walkers: 8
    seed: 1
output: derived
