"""Spiral MRI with a field map, beside time segmentation with FINUFFT."""

import itertools

import jax.numpy as jnp
import numpy as np

TOL, FIELD_OF_VIEW, READOUT = 1e-4, 0.24, 0.01


def phase(x, y, turn):
    """A target is `(kx, ky, t)` and a source `(rx, ry, b)`. `turn` is there to differentiate."""
    return -turn * (jnp.dot(x[:2], y[:2]) + x[2] * y[2])


def field_map(r):
    """In hertz: smooth within 150, with a bump as above a sinus, and zero outside the head."""
    u, v = np.moveaxis(r, -1, 0) / (FIELD_OF_VIEW / 2)
    smooth = 60 * u + 50 * (v**2 - 0.5) - 30 * u * v
    bump = 110 * np.exp(-(u**2 + (v - 0.55) ** 2) / 0.02)
    return np.where((u / 0.75) ** 2 + (v / 0.92) ** 2 < 1, np.clip(smooth + bump, -150, 150), 0)


def geometry(scale=1):
    """Targets and sources. `scale` multiplies the pixels and the interleaves."""
    n, arms = 2 * round(128 * scale**0.5), round(32 * scale)
    axis = (np.arange(n) - n // 2) * FIELD_OF_VIEW / n
    r = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    s = np.arange(2500) / 2500
    # Constant angular speed, so the samples are dense at the centre.
    turns = n / 2 / arms * s[None] + np.arange(arms)[:, None] / arms
    k = n / 2 / FIELD_OF_VIEW * s[None] * np.exp(2j * np.pi * turns)
    x = np.stack([k.real, k.imag, np.broadcast_to(READOUT * s, k.shape)], -1).reshape(-1, 3)
    return x, np.column_stack([r, field_map(r)])


def segmentation(x, y, f):
    """A call that computes the product with the least rank and loosest `eps` that meet `TOL`."""
    import finufft

    n, columns = round(len(y) ** 0.5), np.reshape(np.array(f), (len(y), -1)).T
    times, which = np.unique(x[:, 2], return_inverse=True)
    # The time basis from a histogram of the map, and each pixel's coefficients by projection.
    counts, edges = np.histogram(y[:, 2], 400)
    binned = np.exp(-2j * np.pi * np.outer(times, (edges[1:] + edges[:-1]) / 2)) * counts**0.5
    left = np.linalg.svd(binned, full_matrices=False)[0][:, :16]
    right = np.hstack(
        [
            left.conj().T @ np.exp(-2j * np.pi * np.outer(times, b))
            for b in np.array_split(y[:, 2], 32)
        ]
    )
    rows = np.random.default_rng(1).choice(len(x), 256, replace=False)
    exact = np.exp(-2j * np.pi * x[rows] @ y.T) @ columns[0]
    angles = np.ascontiguousarray(2 * np.pi * FIELD_OF_VIEW / n * x[:, :2].T)
    for rank, eps in itertools.product(range(1, 17), (1e-3, 3e-4, 1e-4, 3e-5, 1e-5)):
        plan = finufft.Plan(2, (n, n), n_trans=rank, eps=eps, isign=-1)
        plan.setpts(*angles)
        in_time, in_space = np.ascontiguousarray(left[which, :rank].T), right[:rank]

        def product(column, plan=plan, in_time=in_time, in_space=in_space):
            segments = plan.execute((in_space * column).reshape(-1, n, n))
            return np.einsum("lm,lm->m", in_time, segments.reshape(in_time.shape))

        if np.linalg.norm(product(columns[0])[rows] - exact) <= TOL * np.linalg.norm(exact):
            return lambda: [product(column) for column in columns]
    raise RuntimeError("Time segmentation does not reach the tolerance.")
