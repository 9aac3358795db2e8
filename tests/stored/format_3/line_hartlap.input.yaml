likelihood:
  hartlap_like.HartlapLikelihood:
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
    ess: 40
    seed: 1
    n_walkers: 8
    surrogate: true
output: line_hartlap
