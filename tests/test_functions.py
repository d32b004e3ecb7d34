"""Every elementary function of `jax.numpy` in a kernel, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import gaussian, relative, uniform

import jaxfly

pytestmark = pytest.mark.accuracy

# Long enough for whole vectors and a remainder. All arguments lie between 0 and 1.
X, Y, F = 0.3 + 0.65 * uniform(203), 0.3 + 0.65 * uniform(131, seed=1), gaussian(131)

UNARY = """abs arccos arcsin arcsinh arctan arctanh cbrt cos cosh deg2rad exp exp2 expm1 i0 log
    log10 log1p log2 negative rad2deg reciprocal sign sin sinc sinh sqrt square tan tanh""".split()
BINARY = """arctan2 copysign divide float_power fmax fmin heaviside hypot logaddexp logaddexp2
    maximum minimum power""".split()
STEPPED = "ceil floor rint trunc".split()


def functions(xp):
    def of_two(name, second):
        return lambda t: getattr(xp, name)(t, second(t))

    def between_steps(name):
        return lambda t: getattr(xp, name)(t / 3 + 1.01)

    return [
        *(getattr(xp, name) for name in UNARY),
        *(of_two(name, lambda t: 1 - t / 2) for name in BINARY),
        *(of_two(name, lambda t: 1.0) for name in ("arctan2", "hypot", "remainder")),
        *map(between_steps, STEPPED),
        lambda t: xp.arccosh(1 + t),
        lambda t: xp.angle(xp.exp(1j * t)),
        lambda t: xp.abs(xp.sqrt(t + 0.5j)),
    ]


def all_of(xp, t):
    return xp.stack([function(t) for function in functions(xp)], -1)


def in_cond(x, y):
    return jax.lax.cond(x + y < 3, lambda: all_of(jnp, x * y), lambda: 0 * all_of(jnp, x))


PLACES = {
    "one point": (lambda x, y: all_of(jnp, x) * y, lambda x, y: all_of(np, x) * y[..., None]),
    "both": (lambda x, y: all_of(jnp, x * y), lambda x, y: all_of(np, x * y)),
    "cond": (in_cond, lambda x, y: all_of(np, x * y)),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_every_function_in_a_phase(place, x64):
    """The phase is a mix of them all, whose weights are parameters."""
    values, expected_values = PLACES[place]
    expected_values = expected_values(X[:, None], Y[None])
    weights = 1 / np.abs(expected_values).max((0, 1))
    with jax.enable_x64(x64):
        op = jaxfly.direct(lambda x, y, w: values(x, y) @ w, X, Y, 0 * weights)
        for k, only in enumerate(np.diag(weights)):
            expected = np.exp(1j * expected_values @ only) @ F
            assert relative(op.with_params(only, check=False) @ F, expected) < (
                1e-12 if x64 else 1e-5
            ), k
