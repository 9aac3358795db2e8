"""The convergence spectrum, from a Boltzmann code. Used by act_camb.yaml, which bins it."""

import numpy as np
from numpy.typing import ArrayLike

from hartlap_like import HartlapLikelihood

L = np.arange(3000)


class ActLensing(HartlapLikelihood):
    def get_requirements(self) -> dict:
        return {"Cl": {"pp": len(L)}}

    def predict(self, **params: float) -> ArrayLike:
        return self.provider.get_Cl(ell_factor=False)["pp"][L] * (L * (L + 1.0)) ** 2 / 4
