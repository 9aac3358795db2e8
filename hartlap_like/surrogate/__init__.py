"""Active learning of a surrogate, and the exact chain that proposes from it."""
