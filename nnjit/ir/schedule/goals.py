"""What a schedule is made for."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.targets import Target


@dataclass(frozen=True)
class Goals:
    target: Target
    threads: int = 1
    optimize_size: bool = False
    strict_math: bool = False
    shares_weights: bool = False
    """Whether weights are laid out for any number of rows, so that other shapes can use them."""
    keeps_narrow: bool = False
    """Whether the user chose narrow weights, which Winograd's convolution would widen."""
    keeps_layouts: bool = False
    """Whether weights go to an archive, whose layouts must stay those of every release."""

    @property
    def saves_memory(self) -> bool:
        """Whether padded weights and copies made only for speed are ruled out."""
        return self.optimize_size or self.target.is_microcontroller
