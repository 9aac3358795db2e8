# The power law with the true covariance: the contours that the other runs try to recover.
# From the top folder: cobaya run yaml/power_law_true.yaml

likelihood:
  hartlap_like.HartlapLikelihood:
    path: yaml/data/power_law  # written by `hartlap-like simulate --model power_law`
    x: {file: data.txt, columns: x}
    data: {file: data.txt, columns: data}
    covariance: true_covariance.txt
    model: power_law  # a x^b
    correction: none  # an exact covariance needs no correction and no n_sims

params:
  a: {prior: {min: 0, max: 10}}
  b: {prior: {min: -2, max: 6}}
  raw_chi2: {latex: '\chi^2_\mathrm{raw}'}  # derived: chi2 before any correction

sampler:
  hartlap_like.Emcee: {ess: 20000, seed: 1}

output: chains/power_law_true
