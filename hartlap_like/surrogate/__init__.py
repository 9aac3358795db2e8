"""Active learning of a surrogate, and the exact chain that proposes from it.

A surrogate is a cheap approximation of a posterior whose theory is slow. `learning.py` learns one,
and `run.py` runs the chain. The chain accepts or refuses each proposal by the true posterior, so a
poor surrogate costs calls of the theory, and does not change what the chain converges to.
"""
