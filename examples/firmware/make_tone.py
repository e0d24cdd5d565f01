"""Writes a streaming model that hears a tone of 1 kHz: python make_tone.py tone.onnx

It takes 4 ms of sound at 8 kHz. Its state is the 12 ms before that, and a running average.
"""

import sys
from pathlib import Path

import numpy as np
import onnx

RATE, PITCH, WINDOW = 8000, 1000, 128

model = onnx.parser.parse_model("""
    <ir_version: 8, opset_import: ["": 17]>
    tone (float[32] frame, float[96] history, float[1] average)
        => (float[1] score, float[96] next_history, float[1] next_average)
        <int64[1] from = {32}, int64[1] to = {128}, float floor = {1e-6}, float pace = {0.25}> {
        window = Concat<axis = 0>(history, frame)
        next_history = Slice(window, from, to)
        parts = MatMul(window, waves)
        wanted = ReduceSumSquare(parts)
        energy = ReduceSumSquare(window)
        whole = Add(energy, floor)
        share = Div(wanted, whole)
        gap = Sub(share, average)
        step = Mul(gap, pace)
        next_average = Add(average, step)
        score = Identity(next_average)
    }""")

# Of length 1, so that the share is 1 for the pure tone.
angles = 2 * np.pi * PITCH / RATE * np.arange(WINDOW)
waves = np.stack([np.cos(angles), np.sin(angles)], axis=1) * (2 / WINDOW) ** 0.5
model.graph.initializer.append(onnx.numpy_helper.from_array(waves.astype(np.float32), "waves"))

path = Path(sys.argv[1])
path.parent.mkdir(parents=True, exist_ok=True)
onnx.save(model, path)
