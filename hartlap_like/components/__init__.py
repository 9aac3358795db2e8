"""Cobaya's classes, and Cobaya's inputs and outputs turned into the package's own objects."""
