likelihood:
  line:
    path: yaml/data/line
    x:
      file: data.txt
      columns: x
    data:
      file: data.txt
      columns: data
    simulations: simulations.txt
    model: line
    correction: hartlap
    external: !!python/name:hartlap_like.components.likelihood.HartlapLikelihood ''
params:
  a:
    prior:
      min: -10
      max: 10
  b:
    prior:
      min: -10
      max: 10
  raw_chi2:
    latex: \chi^2_\mathrm{raw}
sampler:
  hartlap_like.Emcee:
    ess: 300
    n_walkers: 8
    seed: 1
    max_steps: 50
output: by_class
