"""Turn options and files into a checked, cut data set. Nothing here imports Cobaya.

`loading.py` is the way in. It parses each option as a source (`sources.py`), reads vectors,
simulations (`simulation_sources.py`) and matrices (`published.py`) from those, and returns a
`Dataset` (`dataset.py`). `suite.py` reads an emulator's simulations, and `differences.py` those of
derivatives. The readers of the file formats are in `formats/`.
"""
