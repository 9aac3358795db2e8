"""What a chain gives beside its rows: the fit to the data, the amplitudes, and a LaTeX table.

The results of `sample` and `report` both offer these, through `ChainResult`.
"""
