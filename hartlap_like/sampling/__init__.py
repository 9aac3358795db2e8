"""The ensemble sampler, on arrays. Nothing here imports Cobaya."""
