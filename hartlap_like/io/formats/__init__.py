"""Read one file into one table of numbers. A format is one entry in `registry.FORMATS`."""
