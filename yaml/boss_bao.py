"""The BAO scale in a galaxy monopole. Used by boss_bao*.yaml.

    P(k) = B P_smooth(k) [1 + O(k/alpha) exp(-k² Sigma²/2)] + five terms, from k⁻² to k²

Run as a script, with the `camb` extra, it makes the two tables in data/boss_bao again.
"""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

_TABLES = Path(__file__).parent / "data" / "boss_bao"


def monopole(x: np.ndarray, alpha: float, Sigma: float, B: float) -> ArrayLike:
    """Without the five terms, which the configs marginalise. k is in h/Mpc."""
    wiggles = np.interp(x / alpha, _K, _WIGGLES) * np.exp(-((x * Sigma) ** 2) / 2)
    return B * np.interp(x, _K, _SMOOTH) * (1 + wiggles)


def _make_tables() -> None:
    import camb
    from scipy.ndimage import gaussian_filter1d

    h, omega_m, ombh2, z = 0.676, 0.31, 0.022, 0.61
    cosmology = {"H0": 100 * h, "ombh2": ombh2, "omch2": omega_m * h**2 - ombh2, "mnu": 0}
    results = camb.get_results(camb.set_params(**cosmology, ns=0.97, redshifts=[z], kmax=10))
    k, _, (linear,) = results.get_matter_power_spectrum(2e-4, 10, 4000)
    smooth = np.exp(gaussian_filter1d(np.log(linear), 0.4 / np.log(k[1] / k[0])))
    fine = np.arange(5, 521) / 1000
    table = [fine, np.interp(fine, k, smooth), np.interp(fine, k, linear / smooth - 1)]
    header = "CAMB's linear spectrum at z = 0.61, smoothed by 0.4 in ln k.\nk smooth wiggles"
    np.savetxt(_TABLES / "spectrum.txt", np.transpose(table), "%.6g", header=header)
    bins = 0.0125 + 0.005 * np.arange(78)
    header = "k^-2 k^-1 k^0 k^1 k^2"
    np.savetxt(_TABLES / "broadband.txt", bins[:, None] ** np.arange(-2, 3), "%.9g", header=header)


if __name__ == "__main__":
    _make_tables()
_K, _SMOOTH, _WIGGLES = np.loadtxt(_TABLES / "spectrum.txt", unpack=True)
