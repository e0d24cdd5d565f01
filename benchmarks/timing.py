"""Times calls in turns, and commands in processes of their own."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

Key = TypeVar("Key")

ROUNDS = 7
COMMAND_ROUNDS = 5
TURN_SECONDS = 0.06
# Long enough for the last turn's idle threads to stop spinning.
PAUSE_SECONDS = 0.02
_MOST_PAUSES = 50

# A child starts out with its parent's peak memory, so a small process must be that parent.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def seconds_of(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def pause() -> None:
    time.sleep(PAUSE_SECONDS)


def wait_until_idle() -> None:
    """Pauses until no thread of this process spins. OpenMP's do, for a time of its own choosing."""
    for _ in range(_MOST_PAUSES):
        start = time.process_time()
        pause()
        if time.process_time() - start < PAUSE_SECONDS / 20:
            return
    raise RuntimeError("an idle thread keeps spinning, and would slow whatever is timed")


def _turn(call: Callable[[], object]) -> float:
    pause()
    times, end = [], time.perf_counter() + TURN_SECONDS
    while time.perf_counter() < end:
        times.append(seconds_of(call))
    # The first call finds another's data in the caches, which matters only if calls are short.
    return statistics.median(times[1:] or times)


def in_turns(calls: Mapping[Key, Callable[[], object]], count: int = ROUNDS) -> dict[Key, float]:
    """The median seconds of each call. Taking turns lets the machine's drift fall on all alike."""
    for call in calls.values():
        call()
    rounds = [{key: _turn(call) for key, call in calls.items()} for _ in range(count)]
    return {key: statistics.median(turns[key] for turns in rounds) for key in calls}


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    peak_bytes: int

    def then(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, max(self.peak_bytes, other.peak_bytes))

    @property
    def cells(self) -> tuple[str, str]:
        return f"{self.seconds:.1f} s", f"{self.peak_bytes / 2**20:,.0f} MiB"


def cost_of(module: str, *arguments: object) -> Cost:
    """Runs a Python module as a command."""
    return cost_of_program(sys.executable, "-m", module, *arguments)


def cost_of_program(*line: object) -> Cost:
    command = list(map(str, line))
    launcher = [sys.executable, "-S", "-c", _LAUNCHER]
    done = subprocess.run([*launcher, *command], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"`{' '.join(command)}` failed:\n{done.stderr}")
    seconds, kibibytes = done.stdout.split()
    return Cost(float(seconds), 1024 * int(kibibytes))


def costs_in_turns(jobs: Mapping[Key, Callable[[], Cost]]) -> dict[Key, Cost]:
    """Each job's cost in its median turn."""
    rounds = [{key: job() for key, job in jobs.items()} for _ in range(COMMAND_ROUNDS)]
    return {key: statistics.median_low(turns[key] for turns in rounds) for key in jobs}
