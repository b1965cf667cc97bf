"""What boundaries spend, found plainly."""

import numpy as np
from scipy import signal, stats


def crossing_chances(sizes, boundaries, two_sided, step=2e-4):
    """Of a first upward crossing at each look. The running sum's law is held on an even grid."""
    t = np.array(sizes) / sizes[-1]
    grid = np.arange(-round(9 / step), round(9 / step) + 1) * step
    masses = 1.0 * (grid == 0)
    chances = []
    for gap, limit in zip(np.diff(t, prepend=0), boundaries * np.sqrt(t), strict=True):
        chances.append(masses @ stats.norm.sf(limit - grid, scale=np.sqrt(gap)))
        kernel = stats.norm.pdf(grid, scale=np.sqrt(gap)) * step
        masses = signal.fftconvolve(masses, kernel, mode="same")
        distance = np.abs(grid) if two_sided else grid
        masses *= np.clip((limit - distance) / step + 0.5, 0, 1)
    return np.array(chances)
