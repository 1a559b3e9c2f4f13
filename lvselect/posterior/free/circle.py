"""Free knots on a circle: each term's is opened where its effect is weakest.

The prior is one for a line. Opened there, a stretch seldom has to cross the line's ends, and the
opening turns with the data, so the coordinate's origin does not matter.
"""

from __future__ import annotations

import numpy as np

from ...estimates.cells.likelihood import CellLikelihood

#: The estimates are pooled over neighbouring cells, within about this share of the circle.
_NARROW, _WIDE = 0.04, 0.12


def first_cell(likelihood: CellLikelihood) -> int:
    """The cell at which the line starts; 0 if the cells are a line already."""
    if not likelihood.circular or not likelihood.precision.any():
        return 0
    cells = len(likelihood.score)
    covariance = np.linalg.pinv(likelihood.precision, 1e-12, hermitian=True)
    estimate, variance = covariance @ likelihood.score.ravel(), covariance.diagonal()
    z = (estimate / np.sqrt(np.maximum(variance, 1e-12 * variance.max()))).reshape(cells, -1)
    # From each cell's left edge to each cell's centre, as a share of the circle.
    apart = abs(
        (np.subtract.outer(np.arange(cells), np.arange(cells) + 0.5) / cells + 0.5) % 1 - 0.5
    )
    pooled = [np.exp(-((apart / width) ** 2) / 2) for width in (_NARROW, _WIDE)]
    strength = ((pooled[0] @ z) ** 2).sum(axis=1)
    # An end of the line follows its own cell's estimate, so it should not be an outlying one.
    outlying = (z**2).sum(axis=1) + np.roll((z**2).sum(axis=1), 1)
    return int((pooled[1] @ strength / pooled[1].sum(axis=1) + outlying).argmin())
