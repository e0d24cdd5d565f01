"""Compiles mnist.nnl to a native executable, and has that read digits it was not trained on.

Usage: python classify.py [EXECUTABLE]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SHOWN = 4


def drawing(image):
    """Two rows of pixels to a line, without the margin."""
    halves = image[2:26, 4:24].reshape(12, 2, 20).mean(1)
    return ["".join(" .+#"[int(level) // 64] for level in row) for row in halves]


def main(executable="build/mnist"):
    executable = Path(executable).absolute()
    command = [sys.executable, "-m", "nnjit", "compile", HERE / "mnist.nnl", "-o", executable]
    if status := subprocess.run(command).returncode:
        sys.exit(status)

    # The executable reads raw tensors, one after another, and answers each with a raw tensor.
    digits = np.load(HERE / "held_out.npz")
    pixels = digits["images"].astype(np.float32)
    answers = subprocess.check_output([executable], input=pixels.tobytes())
    scores = np.frombuffer(answers, np.float32).reshape(-1, 10)

    for lines in zip(*(drawing(image[..., 0]) for image in pixels[:SHOWN]), strict=True):
        print("".join(lines).rstrip())
    print("".join(f"{row.argmax()} ({row.max():.1%})".center(20) for row in scores[:SHOWN]))
    right = np.count_nonzero(scores.argmax(1) == digits["labels"])
    print(f"\n{right} of {len(scores)} held-out digits read correctly")


if __name__ == "__main__":
    main(*sys.argv[1:])
