"""Thin adapters between the package and Cobaya."""
