"""The statistics, on plain arrays. Nothing here imports Cobaya or matplotlib."""
