# An ensemble sampler on emcee. It finds the burn-in itself and leaves it out of the chain files.

# Stop at this many effective samples of every sampled parameter. May change on a resume.
ess: 10000
# Stop after this many steps of the ensemble, burn-in and earlier runs included. May change too.
max_steps: 100000
# Default: 4 a parameter and at least 32; up to 1024 for a large `ess` where calls are cheap.
n_walkers:
# A name, a list of names, or {name: weight}, among de, stretch, student_t and learned_t.
# Default: de, student_t and learned_t, with weights tuned during burn-in.
moves:
# true, false or auto (default): learn a surrogate that proposes, to save calls of a slow theory.
# auto is on where a component declares a `speed` below 100 calls a second, and `moves` is not set.
# surrogate:
# Processes that share the calls, where there is no MPI (default: 1). They give the same chain.
# jobs:
# The same whole number gives the same chain.
seed:
# Tells getdist what kind of chain this is. Leave it.
sampler_type: mcmc
# Tells Cobaya that periodic parameters wrap. Leave it.
supports_periodic_params: true
