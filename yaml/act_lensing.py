"""The ACT DR6 lensing bandpowers, predicted by a Boltzmann code. Used by act_camb.yaml."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hartlap_like import HartlapLikelihood


class ActLensing(HartlapLikelihood):
    """Bins the convergence spectrum with the collaboration's matrix."""

    binning: str = "binning_matrix_act.txt"  # a class attribute is an option

    def initialize(self) -> None:
        super().initialize()
        self._matrix = np.loadtxt(Path(self.path or "", self.binning))
        self._ell = np.arange(self._matrix.shape[1])

    def get_requirements(self) -> dict:
        return {"Cl": {"pp": len(self._ell)}}

    def predict(self, **params: float) -> ArrayLike:
        ell = self._ell
        potential = self.provider.get_Cl(ell_factor=False)["pp"][ell]
        return self._matrix @ (potential * (ell * (ell + 1.0)) ** 2 / 4)
