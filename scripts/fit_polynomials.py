"""Fits the polynomials of `nnjit.llvm.maths.elementary` and rewrites its `coefficients.py`.

Needs mpmath. Prints each fit's largest error, in units of the float's rounding error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpmath import mp, mpf
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.polynomial import polyval

OUTPUT = Path(__file__).parents[1] / "nnjit/llvm/elementary/coefficients.py"
TWO_OVER_PI_BITS = 1280
GRID_POINTS = 400
mp.dps = 60


@dataclass(frozen=True)
class Fit:
    """Minimises the largest of |polynomial − function| × weight from `low` to `high`."""

    meaning: str
    function: Callable
    weight: Callable
    low: float
    high: float
    terms: int


def odd_tail(name, function, high, terms):
    def tail(z):
        return (function(mp.sqrt(z)) / mp.sqrt(z) - 1) / z

    meaning = f"{name}(x) = x + x³ P(x²)"
    return Fit(meaning, tail, lambda z: z / (1 + z * tail(z)), 0, high**2, terms)


def fits(is_single):
    def by_width(single, double):
        return single if is_single else double

    # Where erf rounds to 1 the fit must still be close enough to keep it there.
    least_weight = by_width(2e-6, 1e-14)
    return {
        "exp": Fit(
            "exp(x) = 1 + x P(x)",
            lambda x: mp.expm1(x) / x,
            lambda x: abs(x) / mp.exp(x),
            -0.3467, 0.3467, by_width(5, 11),
        ),
        "expm1": Fit(
            "exp(x) − 1 = x + x² P(x)",
            lambda x: (mp.expm1(x) - x) / x**2,
            lambda x: x**2 / abs(mp.expm1(x)),
            -0.3467, 0.3467, by_width(5, 10),
        ),
        "exp2": Fit(
            "1 − 2^x = x P(x)",
            lambda x: (1 - 2**x) / x,
            lambda x: x / (2**x - 1),
            -0.5, 0.5, by_width(6, 11),
        ),
        "erf": Fit(
            "erf(x) = 1 − 2^(x P(x))",
            lambda x: mp.log(mp.erfc(x), 2) / x,
            lambda x: x * mp.ln2 * max(mp.erfc(x), least_weight) / mp.erf(x),
            0, by_width(4, 6), by_width(9, 21),
        ),
        "atanh": Fit(
            "atanh(x) = x + x³/3 + x⁵ P(x²)",
            lambda z: (mp.atanh(mp.sqrt(z)) / mp.sqrt(z) - 1 - z / 3) / z**2,
            lambda z: z**2,
            0, 0.0295, by_width(3, 7),
        ),
        "cos": Fit(
            "cos(x) = 1 + x² P(x²)",
            lambda z: (mp.cos(mp.sqrt(z)) - 1) / z,
            lambda z: z / mp.cos(mp.sqrt(z)),
            0, 0.786**2, by_width(4, 7),
        ),
        "sin": odd_tail("sin", mp.sin, 0.786, by_width(3, 6)),
        "tan": odd_tail("tan", mp.tan, 0.786, by_width(6, 14)),
        "asin": odd_tail("asin", mp.asin, 0.5, by_width(5, 12)),
        "atan": odd_tail("atan", mp.atan, 1, by_width(8, 19)),
    }  # fmt: skip


def correction(points, errors, weights, powers):
    """The coefficients of these powers that cancel most of the largest error, by Lawson's method.

    It works in float64, which is enough for a correction, and in a basis that is well conditioned.
    """
    x, domain = points.astype(float), [float(points[0]), float(points[-1])]
    basis = np.array([Chebyshev.basis(degree, domain)(x) for degree in range(len(powers))]).T
    basis, triangle = np.linalg.qr(basis * (x ** powers[0] * weights.astype(float))[:, None])
    wanted, emphasis = (errors * weights).astype(float), np.ones(len(x))
    for _ in range(100):
        series = np.linalg.lstsq(basis * emphasis[:, None], wanted * emphasis)[0]
        emphasis *= np.sqrt(abs(basis @ series - wanted))
        emphasis = np.maximum(emphasis / emphasis.max(), 1e-6)
    return Chebyshev(np.linalg.solve(triangle, series), domain).convert(kind=Polynomial).coef


def solve(fit, rounded):
    """Rounds one coefficient at a time, so that the later ones make up for it."""
    angles = (mp.pi * (at + 0.5) / GRID_POINTS for at in range(GRID_POINTS))
    points = np.array([fit.low + (fit.high - fit.low) * (1 - mp.cos(at)) / 2 for at in angles])
    values, weights = (np.array([part(x) for x in points]) for part in (fit.function, fit.weight))
    coefficients = np.full(fit.terms, mpf(0))

    def errors():
        return values - polyval(points, coefficients)

    for first in range(fit.terms):
        for _ in range(1 if first else 4):
            coefficients[first:] += correction(points, errors(), weights, range(first, fit.terms))
        coefficients[first] = mpf(float(rounded(coefficients[first])))
    return list(map(rounded, coefficients)), max(abs(errors() * weights))


def wrapped(words, indent, each):
    return [" " * indent + " ".join(words[at : at + each]) for at in range(0, len(words), each)]


def main():
    lines = [
        '"""Minimax polynomials, lowest power first. Written by scripts/fit_polynomials.py."""',
        "",
        "# fmt: off",
        "# By the float's bytes, then by name.",
        "POLYNOMIALS: dict[int, dict[str, tuple[float, ...]]] = {",
    ]
    for rounded, each in ((np.float32, 5), (np.float64, 3)):
        lines.append(f"    {rounded().itemsize}: {{")
        for name, fit in fits(rounded is np.float32).items():
            coefficients, error = solve(fit, rounded)
            print(f"{rounded.__name__} {name}: {2 * float(error) / np.finfo(rounded).eps:.3f}")
            lines.append(f'        "{name}": (  # {fit.meaning}')
            lines += wrapped([f"{coefficient!s}," for coefficient in coefficients], 12, each)
            lines.append("        ),")
        lines.append("    },")
    with mp.workprec(2 * TWO_OVER_PI_BITS):
        digits = f"{int(mp.ldexp(2 / mp.pi, TWO_OVER_PI_BITS)):X}"
    lines += ["}", "", f"TWO_OVER_PI_BITS = {TWO_OVER_PI_BITS}", "TWO_OVER_PI = int("]
    rows = [f'    "{digits[at : at + 80]}"' for at in range(0, len(digits), 80)]
    OUTPUT.write_text("\n".join(lines + rows) + ",\n    16,\n)\n")


if __name__ == "__main__":
    main()
