"""The paper's algorithms in plain NumPy, sharing no code with the package.

Spectra are (mics, freq, frames). There are no floors and no special cases.
"""

import numpy as np


def hermitian(a):
    return a.conj().swapaxes(-1, -2)


def inverse_root(a):
    values, vectors = np.linalg.eigh(a)
    return (vectors / np.sqrt(values)[..., None, :]) @ hermitian(vectors)


def orthogonalise(w):
    """(W Wᴴ)^(-1/2) W, by the singular value decomposition."""
    left, _, right = np.linalg.svd(w, full_matrices=False)
    return left @ right


def laplace(y):
    return 1 / np.linalg.norm(y, axis=0, keepdims=True)


def covariances(z, weights):
    return [(z * weights[:, k, None]) @ hermitian(z) / z.shape[-1] for k in range(weights.shape[1])]


def evd_step(w, z, prior):
    rows = [np.linalg.eigh(v)[1][..., 0].conj() for v in covariances(z, prior(w @ z))]
    return orthogonalise(np.stack(rows, axis=1))


def fixed_point_step(w, z, prior):
    y = w @ z
    s = np.sum(abs(y) ** 2, axis=0, keepdims=True)
    first, second = 0.5 * s**-0.5, -0.25 * s**-1.5
    keep = np.mean(first + abs(y) ** 2 * second, axis=-1, keepdims=True)
    return orthogonalise(keep * w - (y * first) @ hermitian(z) / z.shape[-1])


def ip_step(w, z, prior):
    w = w.copy()
    for k, v in enumerate(covariances(z, prior(w @ z))):
        column = np.linalg.inv(w @ v)[..., k : k + 1]
        w[:, k] = (column / np.sqrt((hermitian(column) @ v @ column).real))[..., 0].conj()
    return w


def ip2_step(w, z, prior):
    """For two sources on two microphones."""
    first, second = covariances(z, prior(w @ z))
    values, vectors = np.linalg.eig(np.linalg.solve(first, second))
    order = np.argsort(-values.real, axis=-1)
    w = hermitian(np.take_along_axis(vectors, order[:, None], axis=-1))
    for k, v in enumerate((first, second)):
        w[:, k] /= np.sqrt(np.einsum("fi,fij,fj->f", w[:, k], v, w[:, k].conj()).real)[:, None]
    return w


def pairwise_step(w, z, prior):
    w, v = w.copy(), covariances(z, prior(w @ z))
    for a in range(len(v)):
        for b in range(a + 1, len(v)):
            pair = w[:, [a, b]]
            turn = np.linalg.eigh(pair @ (v[a] - v[b]) @ hermitian(pair))[1]
            w[:, [a, b]] = hermitian(turn) @ pair
    return w


def whiten(spectra, n_src=None):
    x = spectra.transpose(1, 0, 2)
    q = inverse_root(x @ hermitian(x) / x.shape[-1])
    return q @ x, q, np.tile(np.eye(x.shape[1], dtype=complex)[:n_src], (len(x), 1, 1))


def back_project(w, z, q, ref_mic=0):
    mixing = np.linalg.inv(q) @ np.linalg.pinv(w)
    return (mixing[:, ref_mic, :, None] * (w @ z)).transpose(1, 0, 2)


def run(step, spectra, n_iter, prior=laplace, n_src=None, ref_mic=0):
    z, q, w = whiten(spectra, n_src)
    if step in (ip_step, ip2_step):  # AuxIVA works on the microphones as they are.
        z, q = spectra.transpose(1, 0, 2), w
    for _ in range(n_iter):
        w = step(w, z, prior)
    return back_project(w, z, q, ref_mic)


def hybrid(spectra, n_iter, gamma):
    """The sources, and the number of iterations before the switch."""
    z, q, w = whiten(spectra)
    done = 0
    while done < n_iter:
        old, w, done = w, evd_step(w, z, laplace), done + 1
        phase = np.exp(1j * np.angle(np.sum(old * w.conj(), axis=-1, keepdims=True)))
        if np.mean(abs(old - phase * w) ** 2) < gamma:
            break
    for _ in range(n_iter - done):
        w = ip_step(w, z, laplace)
    return back_project(w, z, q), done


def laplace_cost(spectra, n_iter):
    """Σ_k E[r_k] after each iteration of Algorithm 1."""
    z, _, w = whiten(spectra)
    costs = []
    for _ in range(n_iter):
        w = evd_step(w, z, laplace)
        costs.append(np.linalg.norm(w @ z, axis=0).mean(-1).sum())
    return np.array(costs)
