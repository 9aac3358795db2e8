"""The sampler: its stages (find the modes, learn, sample), their state, and the driver that runs them."""
