"""The numerical methods behind the studies, on plain arrays."""
