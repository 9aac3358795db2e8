"""The adapters between the package and Cobaya.

They are the three components (`HartlapLikelihood`, `CorrectedLikelihood` and `Emcee`), the code
that turns a Cobaya input into a `Posterior`, and the code that reads and writes Cobaya's files.
"""
