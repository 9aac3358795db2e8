# Written by `hartlap-like calibrate`. Each n_params is an effective k: calibrate again if you
# change the priors, the likelihoods, the cuts or the simulations.
likelihood:
  line:
    path: yaml/data/line
    x: {file: data.txt, columns: x}
    data: {file: data.txt, columns: data}
    simulations: simulations.txt
    model: line
    correction: hartlap
    external: !!python/name:hartlap_like.components.likelihood.HartlapLikelihood ''
    n_params: 2.0
params:
  a:
    prior: {min: -10, max: 10}
  b:
    prior: {min: -10, max: 10}
  raw_chi2: {latex: '\chi^2_\mathrm{raw}'}
sampler:
  hartlap_like.Emcee: {ess: 300, n_walkers: 8, seed: 1, max_steps: 50}
output: cal/chains/calibrated
