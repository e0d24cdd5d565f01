"""The machines that code is built for: lanes, registers, caches and features."""

from nnjit.targets.choose import X86_TARGETS, choose_target, is_foreign, runs_on
from nnjit.targets.target import CACHE_LINE, LEAST_ALIGN, Host, Target
