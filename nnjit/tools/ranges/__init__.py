"""Interval analysis: bounds that hold for compiled code on every target, rounding included."""

from nnjit.tools.ranges.analysis import Analysis
from nnjit.tools.ranges.claims import Findings, Output, prove
from nnjit.tools.ranges.interval import Interval
from nnjit.tools.ranges.region import Region

__all__ = ["Analysis", "Findings", "Interval", "Output", "Region", "prove"]
