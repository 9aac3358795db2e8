# Written by `hartlap-like compress`. Compress again if you change the cuts.
# Do not raise n_sims: the later simulations are in the projection.
likelihood:
  hartlap_like.HartlapLikelihood:
    path: ${FOLDER}/yaml/data/power_law
    x: {file: data.txt, columns: x}
    data: {file: data.txt, columns: data}
    simulations: simulations.txt
    model: power_law
    correction: hartlap
    projection: ${FOLDER}/small/projection.txt
    n_sims: 30
params:
  a:
    prior: {min: 0, max: 10}
  b:
    prior: {min: -2, max: 6}
  raw_chi2: {latex: '\chi^2_\mathrm{raw}'}
sampler:
  hartlap_like.Emcee: {ess: 20000, seed: 1}
output: ${FOLDER}/small/chains/compressed
