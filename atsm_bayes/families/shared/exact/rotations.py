"""Normal forms. Rotating or shifting the latent factors changes no yield, so one choice is made."""

import numpy as np
from scipy import linalg

from atsm_bayes.families.shared.exact.family import Structure
from atsm_bayes.support.types import Array


def normal_rotation(matrix: Array, delta: Array, *, pair: bool) -> Array:
    """The orthogonal H that makes H delta positive and H matrix H' take form (34), or (33).

    Form (34) is lower triangular with a falling diagonal. With `pair`, the last two factors share
    a diagonal element instead, and the element above it is no larger than the one below. Where
    complex roots rule the form out, it is only approached.
    """
    size = len(matrix)
    rows, rest = [], np.eye(size)
    while len(rest) > (2 if pair else 1):
        # A left eigenvector gives a row with nothing to the right of the diagonal.
        roots, vectors = np.linalg.eig((rest @ matrix @ rest.T).T)
        vector = vectors[:, np.lexsort((roots.real, roots.imag == 0))[-1]].real
        turned = np.linalg.qr(vector[:, None], mode="complete")[0].T @ rest
        rows.append(turned[0])
        rest = turned[1:]
    if pair:
        (a, b), (c, d) = rest @ matrix @ rest.T
        angle = np.arctan2(a - d, b + c) / 2
        rest = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ rest
    turn = np.vstack([*rows, rest])
    turn = sign_rotation(turn @ delta) @ turn
    if pair and turn[-2] @ matrix @ turn[-1] > turn[-1] @ matrix @ turn[-2]:
        turn[-2:] = turn[[-1, -2]]
    return turn


def sign_rotation(delta: Array) -> Array:
    return np.diag(np.where(delta < 0, -1.0, 1.0))


def rotated(model: Structure, turn: Array) -> Structure:
    """The same model, in which the latent factors and their shocks are `turn` times the old."""
    whole = np.eye(len(model.c))
    whole[-len(turn) :, -len(turn) :] = turn
    return model._replace(
        c=whole @ model.c,
        rho=whole @ model.rho @ whole.T,
        c_Q=whole @ model.c_Q,
        rho_Q=whole @ model.rho_Q @ whole.T,
        delta_1=whole @ model.delta_1,
    )


def anchored(model: Structure, n_latent: int, *, risk_neutral: bool) -> Structure:
    """The same model, with the latent factors shifted to have no intercept under one measure."""
    intercept, transition = (model.c_Q, model.rho_Q) if risk_neutral else (model.c, model.rho)
    latent, shift = slice(-n_latent, None), np.zeros(len(intercept))
    pull = np.eye(n_latent) - transition[latent, latent]
    shift[latent] = np.linalg.lstsq(pull, intercept[latent])[0]
    return model._replace(
        c=model.c + model.rho @ shift - shift,
        c_Q=model.c_Q + model.rho_Q @ shift - shift,
        delta_0=model.delta_0 + model.delta_1 @ shift,
    )


def shock_matrix(macro_root: Array, n_latent: int) -> Array:
    return linalg.block_diag(macro_root, np.eye(n_latent)) if macro_root.size else np.eye(n_latent)
