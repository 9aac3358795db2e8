# A likelihood corrected for a covariance that was estimated from simulations.
#
# A "source" is a path, an inline list, {file: ..., columns: ..., rows: ..., key: ...}
# or {join: {name: source, ...}}.
# Give every source, and every prediction, at the data's full length: cuts apply to all at once.

# Folder that relative sources start from. Default: the working directory.
path:
# Source of the measured vector, or `mean` for the mean of the simulations.
data:
# Give one of these two: a table with one simulation a row, or a glob with one simulation a file;
simulations:
# or their sample covariance, with no correction applied.
covariance:
# Or its inverse, and what a published matrix holds already: none, hartlap or a factor.
# inverse_covariance:
# already_applied:
# Rows, from 0, or files of the simulations to leave out.
# exclude_sims:
# With `covariance`: how many simulations it came from (required, unless `correction: none`).
# With `simulations`: use only the first so many.
n_sims:
# Source of the bins' coordinates. Needed by line, power_law and x_range.
x:
# line (a x + b), power_law (a x^b), package.module:function (of x, then parameters by name),
# {templates: {name: source, ...}} or {theory: product}.
model:
# Source of a matrix that takes the model's points to the data's bins, and the model's x then.
# window:
# model_x:

# Cuts. A bin is kept if it passes all that are given.
# [min, max], both included; one such pair for each block; or {block: [min, max]}.
x_range:
# [start, stop), counted from 0.
bin_range:
# Source of 1 (keep) and 0 (cut).
mask:
# Names of the blocks to keep, where the data have named blocks.
blocks:

# none, hartlap, sellentin_heavens, dodelson_schneider, percival2014, percival2022_gaussian,
# percival2022 or matched. `hartlap-like plan` compares them.
correction: hartlap
# Under `matched`: 1 makes one-parameter intervals exact, 2 makes two-parameter contours exact.
region_dims: 1
# k, the number of fitted parameters. Default: counted from the model, and logged.
# With priors or other likelihoods it is less, and need not be whole: `hartlap-like calibrate`.
n_params:
# Source of a known covariance, or of variances, to add to the simulations' one:
# extra_covariance:
# Multiplies the covariance, as for a ratio of volumes.
covariance_scale: 1
# Source of the simulations' true mean, if it is known. It is worth one more simulation.
known_mean:
# jackknife or bootstrap, if the rows of `simulations` are such resamples.
resampling:
# Source of a matrix with one row a kept bin and one column a summary: `hartlap-like compress`.
projection:
# Linear amplitudes to integrate out: {name: {template: source, prior: [mean, sd]}}.
# The prior is flat if it is left out.
marginalise:
# Include the normalisation in ln L.
normalised: false
# Put before this instance's parameter names, raw_chi2 included.
prefix: ""
# An error in the model stops the run. With false, Cobaya takes most errors for zero likelihood.
stop_at_error: true
