"""The mean Patchy multipoles times two amplitudes. Used by patchy_amplitudes.yaml."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hartlap_like import HartlapLikelihood


class Amplitudes(HartlapLikelihood):
    """One amplitude for P0, and one for P2 and P4 together."""

    def initialize(self) -> None:
        super().initialize()
        files = Path(self.path).glob(self.simulations["file"])
        self._mean = np.mean([np.loadtxt(file)[:, 1:] for file in sorted(files)], axis=0).T

    def get_requirements(self) -> list[str]:
        return ["monopole", "higher"]

    def predict(self, monopole: float, higher: float) -> ArrayLike:
        return (self._mean * [[monopole], [higher], [higher]]).ravel()
