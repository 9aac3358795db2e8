"""The sampler: its stages (maximise, learn, sample), their state, and the driver that runs them."""
