"""Sizes that are known only as the code runs: formulas over named ones, and conditions on them."""

from nnjit.ir.sizes.conditions import (
    Condition,
    at_most,
    collecting,
    equal,
    note,
)
from nnjit.ir.sizes.formulas import (
    UNBOUNDED,
    Dim,
    Size,
    Symbol,
    Undecided,
    ceil_divide,
    exact_quotient,
    gcd,
    is_below,
    least,
    maximum,
    minimum,
    most,
    parted,
    product,
    rounded_up,
    substitute,
    surely_below,
    symbols_of,
    usual,
    value_of,
)
