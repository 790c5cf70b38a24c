"""A fast sine and cosine for float64, computed together.

XLA's versions call the C library once for each element, which is ten times slower. Here t = tan(angle / 2)
comes from a rational approximation, and then cos = (1 - t^2) / (1 + t^2) and sin = 2 t / (1 + t^2).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial


def _tangent_fraction(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of P and Q in tan h = h P(h^2) / Q(h^2), with the highest power first.

    The approximation is Lambert's continued fraction for the tangent, truncated after `depth` terms.
    """
    square = Polynomial([0.0, 1.0])
    q, p = Polynomial([2.0 * depth - 1]), Polynomial([1.0])
    for k in range(depth - 1, 0, -1):
        q, p = (2 * k - 1) * q - square * p, q
    return p.coef[::-1] / q.coef[0], q.coef[::-1] / q.coef[0]


_P, _Q = _tangent_fraction(11)  # exact to rounding for |h| <= pi / 2


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    total = float(coefficients[0]) * x
    for coefficient in coefficients[1:-1]:
        total = (total + float(coefficient)) * x
    return total + float(coefficients[-1])


def phasor(radius: Array | float, angle: Array) -> tuple[Array, Array]:
    """Return (radius cos(angle), radius sin(angle)), accurate to a few rounding errors of the angle.

    Use `sincos` in code that is differentiated.
    """
    if angle.dtype != jnp.float64:
        return radius * jnp.cos(angle), radius * jnp.sin(angle)
    half = angle / 2 - np.pi * jnp.floor(angle * (0.5 / np.pi) + 0.5)  # reduced to [-pi / 2, pi / 2)
    # XLA computes a quotient once and stores it, whereas it would recompute a product in each operation that
    # uses it. The denominator is kept positive because it reaches zero at an angle of pi.
    tangent = half * _horner(_P, half * half) / jnp.maximum(_horner(_Q, half * half), 1e-100)
    norm = 1 + tangent * tangent
    return radius * (1 - tangent * tangent) / norm, 2 * radius * tangent / norm


@jax.custom_jvp
def sincos(angle: Array) -> tuple[Array, Array]:
    """Return (sin, cos) of the angle. Their derivatives reuse these two values."""
    cos, sin = phasor(1.0, angle)
    return sin, cos


@sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    sin, cos = sincos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])
