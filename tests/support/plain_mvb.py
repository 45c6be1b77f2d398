"""Multivariate Bayes straight from its equations, to check and time the kernel form against."""

import numpy as np
from scipy.linalg import null_space


def plain_mvb(target, data, confounds, serial_correlation, steps=8):
    """Free energies (the null model's first) and the best step's weights."""
    basis = null_space(confounds.T)
    z, patterns = basis.T @ target, basis.T @ data
    n = len(z)
    noise = basis.T @ serial_correlation @ basis
    components = [noise * n / np.trace(noise)]
    energies, weights, memberships = [_fisher_scoring(z, components)[0]], [], []
    voxels = np.arange(data.shape[1])
    for _ in range(steps):
        kernel = patterns[:, voxels] @ patterns[:, voxels].T
        components.append(kernel * n / np.trace(kernel))
        memberships.append(np.isin(np.arange(data.shape[1]), voxels) * n / np.trace(kernel))
        energy, scales, precision = _fisher_scoring(z, components)
        energies.append(energy)
        weights.append((scales[1:] @ np.array(memberships)) * (patterns.T @ (precision @ z)))
        voxels = voxels[np.argsort(-(weights[-1][voxels] ** 2))[: len(voxels) // 2]]
    return np.array(energies), weights[np.argmax(energies[1:])]


def _fisher_scoring(z, components):
    n, m = len(z), len(components)
    s = z @ z / n
    lambdas, damping, previous = np.full(m, -4.0), 1.0, np.zeros(m)
    for _ in range(128):
        scales = s * np.exp(lambdas)
        parts = [scale * q for scale, q in zip(scales, components, strict=True)]
        covariance = s * np.exp(-2) * components[0] + sum(parts)
        precision = np.linalg.inv(covariance)
        products, solved = [precision @ part for part in parts], precision @ z
        gradient = np.array([z @ p @ solved - np.trace(p) for p in products]) / 2
        gradient -= (lambdas + 4) / 16
        fisher = np.array([[np.sum(a * b.T) for a in products] for b in products]) / 2
        fisher += np.eye(m) / 16
        step = np.linalg.solve(fisher, gradient)
        if gradient @ step / 2 < 1e-3:
            break
        damping = damping / 2 if gradient @ previous < 0 else min(1.0, 1.5 * damping)
        previous = damping * step / max(1, np.abs(step).max() / 2)
        lambdas = lambdas + previous
    log_likelihood = -(z @ solved + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    penalty = np.sum((lambdas + 4) ** 2) / 32 + np.linalg.slogdet(16 * fisher)[1] / 2
    return log_likelihood - penalty, scales, precision
