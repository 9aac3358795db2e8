# Gives any Gaussian or Sellentin-Heavens Cobaya likelihood a correction for its simulated covariance.

# The likelihood to correct, as it would stand in the `likelihood` block: {name: {options}}.
likelihood:
# How many simulations its covariance came from.
n_sims:
# How many bins it fits, after its own cuts.
n_bins:
# Required. What its code has already done to the inverse covariance, which is undone:
# none, hartlap, sellentin_heavens, or the number by which it multiplies chi2.
already_applied:
# Required. The constant in its ln L = constant - chi2/2, which is left out of the result:
# a number (0 if it has none), or its attribute that holds the number, such as data.norm_const.
# A minus before the name changes the sign.
log_normalisation:

# As for hartlap_like.HartlapLikelihood.
correction: hartlap
region_dims: 1
n_params:
# Put before the name of the derived parameter raw_chi2.
prefix: ""
