"""The experiments of Hartlap, Simon & Schneider (2007)."""
