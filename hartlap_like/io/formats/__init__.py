"""From one file to one table of numbers. A format is one entry in `registry.FORMATS`."""
