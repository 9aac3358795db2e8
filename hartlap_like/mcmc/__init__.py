"""The ensemble's chain: its moves, burn-in, convergence and files."""
