"""The one kind of fit that both the noise spectrum and the prior are learnt by."""

import numpy as np

from .._arrays import Array

# Added to the diagonal of the scaled normal equations. It keeps them solvable when a term
# repeats others, or is zero.
_RIDGE = 1e-9
_MAX_STEPS = 1000  # of the solver


def positive_fit(terms: Array, target: Array, weights: Array) -> Array:
    """Coefficients (m,), none negative, that bring ``terms`` (m, n) nearest to ``target`` (n,).

    Nearest is by least squares with ``weights`` (n,). A term that the data do not ask for
    gets zero, so offering many costs little.
    """
    from scipy.optimize import nnls  # slow to import, and the paper's fit does not need it

    # The normal equations are m by m, however many channels there are.
    weighted = terms * weights
    gram = weighted @ terms.T
    scale = 1 / np.sqrt(gram.diagonal() + 1e-300)
    root = np.linalg.cholesky(gram * scale * scale[:, None] + _RIDGE * np.eye(len(gram)))
    # This small least-squares problem has the same normal equations as the large one.
    reduced = np.linalg.solve(root, scale * (weighted @ target))
    sizes, _ = nnls(root.T, reduced, maxiter=_MAX_STEPS)
    return sizes * scale
