"""The kinds of model. Each file reads one, and holds all in which it differs from the others."""
