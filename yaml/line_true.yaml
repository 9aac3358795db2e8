# The line with the true covariance: the contours that the other runs try to recover.
# From the top folder: cobaya run yaml/line_true.yaml

likelihood:
  hartlap_like.HartlapLikelihood:
    path: yaml/data/line  # written by `hartlap-like simulate --model line`
    x: {file: data.txt, columns: x}
    data: {file: data.txt, columns: data}
    covariance: true_covariance.txt
    model: line  # a x + b
    correction: none  # an exact covariance needs no correction and no n_sims

params:
  a: {prior: {min: -10, max: 10}}
  b: {prior: {min: -10, max: 10}}
  raw_chi2: {latex: '\chi^2_\mathrm{raw}'}  # derived: chi2 before any correction

sampler:
  hartlap_like.Emcee: {ess: 20000, seed: 1}

output: chains/line_true
