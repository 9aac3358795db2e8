"""From options and files to a checked, cut data set. Nothing here imports Cobaya."""
