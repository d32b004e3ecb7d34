"""Each check compares with a dense NumPy sum, and returns what it found or raises."""

import functools
import pathlib
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from jaxfly import bem

from ..timing import gaussian

CHECKS = {}
ROWS = 100  # that are compared, in each direction


class Unsupported(Exception):
    """The device cannot do this at all."""


def check(name, x64=False):
    def register(function):
        def run():
            if x64 and jax.default_backend() == "tpu":
                raise Unsupported("a TPU has no complex128")
            with jax.enable_x64(x64):
                return function()

        CHECKS[name] = run
        return function

    return register


def require(condition, complaint):
    if not condition:
        raise AssertionError(complaint)


def compare(got, expected, limit):
    error = np.linalg.norm(np.asarray(got) - expected) / np.linalg.norm(expected)
    require(error <= limit, f"the error is {error:.1e}, and the limit {limit:.0e}")
    return f"error {error:.1e} of {limit:.0e}"


def compare_both_ways(op, kernel, x, y, method, limit):
    """`kernel` is written in NumPy, on arrays whose last axis is space."""
    require(op.info.method == method, f"the plan is {op.info.method!r}, not {method!r}")
    rng, f, g = np.random.default_rng(0), gaussian((len(y),)), gaussian((len(x),), 1)
    i, j = rng.choice(len(x), ROWS), rng.choice(len(y), ROWS)
    u, v = np.asarray(op @ f), np.asarray(op.H @ g)
    forward = compare(u[i], kernel(x[i, None], y) @ f, limit)
    return f"{forward}; adjoint {compare(v[j], g @ kernel(x[:, None], y[j]).conj(), limit)}"


def distance(x, y, gap=0.0):
    return (((x - y) ** 2).sum(-1) + gap**2) ** 0.5


def screen(x, y, k):
    return k * distance(x, y, 1.0)


def screen_kernel(k):
    return lambda x, y: np.exp(1j * screen(x, y, k))


X, Y = np.random.default_rng(0).random((2, 30_000, 2))
F, K, TOL = gaussian((len(Y),)), 200.0, 1e-4


@functools.cache
def plan_screen():
    return jaxfly.butterfly(screen, X, Y, K, tol=TOL, method="butterfly", progress=False)


def sum_first_rows(k, f=F):
    return screen_kernel(k)(X[:ROWS, None], Y) @ f


@check("butterfly, complex64")
def butterfly_in_single_precision():
    return compare_both_ways(plan_screen(), screen_kernel(K), X, Y, "butterfly", TOL)


@check("butterfly, complex128", x64=True)
def butterfly_in_double_precision():
    def phase(x, y):
        return 3e4 * (x[..., 0] + x[..., 0] ** 2 / 5) * y[..., 0]

    x, y = X[:, :1], Y[:, :1]
    op = jaxfly.butterfly(phase, x, y, tol=1e-10, method="butterfly", progress=False)
    return compare_both_ways(op, lambda x, y: np.exp(1j * phase(x, y)), x, y, "butterfly", 1e-10)


def off_resonance(x, y):
    return -2 * np.pi * (x * y).sum(-1)


def check_fft(tol):
    """MRI on 128 x 128 pixels, with a field map."""
    pixels = np.indices((128, 128)).reshape(2, -1).T / 128 - 0.5
    x = np.column_stack([128 * X - 64, 5e-3 * Y[:, 0]])
    y = np.column_stack([pixels, 100 * np.sin(5 * pixels[:, 0]) * np.cos(3 * pixels[:, 1])])
    op = jaxfly.butterfly(off_resonance, x, y, tol=tol, method="fft", progress=False)
    both_ways = compare_both_ways(op, lambda *v: np.exp(1j * off_resonance(*v)), x, y, "fft", tol)

    f, g = F[: len(y)], gaussian((ROWS,), 1)
    by_y = jax.jit(jax.grad(lambda y: jnp.real(g @ (op.with_points(y=y) @ f)[:ROWS])))(y)
    terms = -2j * np.pi * g[:, None] * np.exp(1j * off_resonance(x[:ROWS, None], y)) * f
    return f"{both_ways}; gradient {compare(by_y[:, 2], x[:ROWS, 2] @ terms.real, 10 * tol)}"


check("FFT, complex64")(functools.partial(check_fft, TOL))
check("FFT, complex128", x64=True)(functools.partial(check_fft, 1e-9))


@check("direct, complex64")
def direct_in_single_precision():
    x, y = X[:3000], Y[:2000]
    return compare_both_ways(jaxfly.direct(screen, x, y, K), screen_kernel(K), x, y, "direct", 1e-5)


@check("direct, complex128", x64=True)
def direct_in_double_precision():
    x, y = X[:3000], Y[:2000]
    op = jaxfly.direct(screen, x, y, K)
    return compare_both_ways(op, screen_kernel(K), x, y, "direct", 1e-12)


@check("4e5 rad with x64 off")
def large_phase():
    def path(x, y, z):
        return 2 * np.pi / 0.5e-6 * distance(x, y, z)

    x, y = 8e-4 * X, 8e-4 * Y
    op = jaxfly.butterfly(path, x, y, 0.03, tol=TOL, method="butterfly", progress=False)
    return compare_both_ways(op, lambda x, y: np.exp(1j * path(x, y, 0.03)), x, y, "butterfly", TOL)


def green(x, y, kappa=8.0):
    r = distance(x, y)
    return np.divide(np.exp(1j * kappa * r), 4 * np.pi * r, np.zeros(r.shape, complex), where=r > 0)


@check("singular kernel")
def singular_kernel():
    x = np.random.default_rng(0).standard_normal((30_000, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    op = jaxfly.helmholtz(x, x, 8.0, tol=1e-3, method="butterfly", progress=False)
    return compare_both_ways(op, green, x, x, "butterfly", 1e-3)


def integrate_column(mesh, column, rows):
    """Galerkin entries by a collapsed Gauss rule, for triangles that are well apart."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    u, v = (a.ravel() for a in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    points = np.einsum("kq,nkd->nqd", [1 - u, u * v, u * (1 - v)], mesh.vertices[mesh.triangles])
    weights = mesh.areas[:, None] * np.outer(weights, weights).ravel() * u / 2
    kernel = green(points[rows, :, None], points[column], 2.0)
    return np.einsum("np,npq,q->n", weights[rows], kernel, weights[column])


@check("Galerkin operator")
def galerkin_operator():
    mesh = bem.sphere(12)
    op = bem.single_layer(mesh, 2.0, tol=TOL, progress=False)
    rows = np.flatnonzero(distance(mesh.centres, mesh.centres[0]) > 0.5)
    column = np.asarray(op @ (np.arange(op.shape[1]) == 0).astype(complex))
    apart = compare(column[rows], integrate_column(mesh, 0, rows), 3 * TOL)

    # On a sphere of radius R, 1 has the potential sin(kappa R) exp(i kappa R) / kappa. That sees
    # the singular integrals too, but flat triangles miss the sphere by some thousandths.
    def potential(kappa):
        return (op.with_params(kappa) @ np.ones(op.shape[1])).real.sum() / mesh.areas.sum()

    value, slope = jax.jit(jax.value_and_grad(potential))(2.0)
    radius = (mesh.areas.sum() / (4 * np.pi)) ** 0.5
    sine, cosine = np.sin(4 * radius), np.cos(4 * radius)
    exact = [sine / 4, radius * cosine / 2 - sine / 8]
    return f"{apart}; beside the round sphere {compare([value, slope], exact, 1e-2)}"


@check("gradients")
def gradients():
    op, g = plan_screen(), gaussian((ROWS,), 1)

    def form(k, x, f):
        return jnp.real(g @ (op.with_params(k).with_points(x=x) @ f)[:ROWS])

    by_k, by_x, by_f = jax.jit(jax.grad(form, (0, 1, 2)))(K, X, F)
    r = distance(X[:ROWS, None], Y, 1.0)
    entries = g[:, None] * np.exp(1j * K * r)
    slopes = (1j * entries * F).real
    expected = np.einsum("ij,ijd->id", K * slopes / r, X[:ROWS, None] - Y)
    found = {
        "k": compare(by_k, (slopes * r).sum(), 10 * TOL),
        "x": compare(by_x[:ROWS], expected, 100 * TOL),
        "f": compare(by_f, entries.sum(0), 3 * TOL),
    }
    return "; ".join(f"for {name} {text}" for name, text in found.items())


@check("vmap")
def batches():
    op, fs, ks = plan_screen(), gaussian((3, len(Y))), K * np.array([0.96875, 1.0])
    over_f = jax.jit(jax.vmap(lambda f: (op @ f)[:ROWS]))(fs)
    over_k = jax.jit(jax.vmap(lambda k: (op.with_params(k) @ F)[:ROWS]))(ks)
    inputs = compare(over_f, sum_first_rows(K, fs.T).T, 3 * TOL)
    return f"over f {inputs}; over k {compare(over_k, [*map(sum_first_rows, ks)], 3 * TOL)}"


@check("exact branch and its warning")
def exact_branch():
    apply = jax.jit(lambda op, k: op.with_params(k) @ F)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        u = np.asarray(apply(plan_screen(), 4 * K))
        jax.effects_barrier()
    require(any(w.category is jaxfly.AccuracyWarning for w in seen), "it did not warn")
    return compare(u[:ROWS], sum_first_rows(4 * K), 3 * TOL)


@check("save and load")
def save_and_load():
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "plan.npz"
        jaxfly.save(path, plan_screen())
        op = jaxfly.load(path, screen)
    return compare_both_ways(op, screen_kernel(K), X, Y, "butterfly", TOL)
