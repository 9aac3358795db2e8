"""The sampler: its three stages, their state, and the driver that runs them."""
