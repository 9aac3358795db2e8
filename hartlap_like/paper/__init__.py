"""The Monte Carlo experiments of Hartlap, Simon & Schneider (2007)."""
