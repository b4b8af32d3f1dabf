"""A lightly damped second-order structure:  w'' + (α + β S) w' + S w = F u,  with S = −c² Δ.

A mode of frequency ω has the eigenvalues  λ² + (α + β ω²) λ + ω² = 0.  The material's damping ratio, β ω / 2,
is 0.6% to 1% in the three lowest modes. The wind's α is negative, and outweighs it in the lowest two.
"""

import numpy as np
from scipy import sparse

from lsopt.model.plant import Plant

from .mesh import Mesh

WAVE_SPEED = 10.0
ALPHA = -1.0
BETA = 3e-4


def structure(grid: int) -> Plant:
    """A clamped 1.5 × 1 membrane with the state (w, w').

    Two unit forces are spread over patches. The outputs are the mean positions of those patches, then their
    mean velocities.
    """
    mesh = Mesh(grid, sides=(1.5, 1.0))
    S = -(WAVE_SPEED**2) * mesh.operator(velocity=(0.0, 0.0))
    identity = sparse.eye_array(mesh.nodes, format="csr")
    zero = sparse.csr_array(S.shape)
    A = sparse.block_array([[zero, identity], [-S, -ALPHA * identity - BETA * S]], format="csr")
    means = np.array([mesh.mean([(0.2, 0.4), (0.2, 0.4)]), mesh.mean([(0.85, 1.05), (0.7, 0.9)])])
    F = means.T / (mesh.spacing(0) * mesh.spacing(1))
    return Plant(A, np.vstack([np.zeros_like(F), F]), np.kron(np.eye(2), means))
