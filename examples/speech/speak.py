"""Says a text in one of Piper's voices, into a WAV file.

Usage: python speak.py VOICE.onnx SPEECH.wav TEXT

VOICE.onnx.json must lie beside the voice. Needs the program espeak-ng.
"""

import json
import re
import shutil
import subprocess
import sys
import unicodedata
import wave
from pathlib import Path

import numpy as np

import nnjit

MOST_PHONEMES, PAUSE_SECONDS = 500, 0.2


def phonemes(sentence, language):
    """espeak-ng drops the punctuation, which a voice needs for its pauses and its tune."""
    clauses = []
    for words, mark in re.findall(r"(.+?)([,;:.!?](?= |$)|$)", sentence):
        command = ["espeak-ng", "-q", "--ipa", "-v", language, "--stdin"]
        sounds = subprocess.check_output(command, input=words, encoding="utf-8")
        clauses.append(" ".join(sounds.split()) + mark)
    return unicodedata.normalize("NFD", " ".join(clauses))


def pieces(text, settings):
    """Each sentence as numbers, with a blank after every phoneme. A very long one is cut."""
    table = settings["phoneme_id_map"]
    for sentence in re.split(r"(?<=[.!?]) ", " ".join(text.split())):
        known = [x for x in phonemes(sentence, settings["espeak"]["voice"]) if x in table]
        for start in range(0, len(known), MOST_PHONEMES):
            symbols = "_".join(["^", *known[start : start + MOST_PHONEMES], "$"])
            yield np.array([[number for symbol in symbols for number in table[symbol]]])


def main(voice, path, text):
    settings = json.loads(Path(f"{voice}.json").read_text("utf-8"))
    rate = settings["audio"]["sample_rate"]
    scales = [settings["inference"][name] for name in ("noise_scale", "length_scale", "noise_w")]
    speaker = {"sid": [0]} if settings.get("num_speakers", 1) > 1 else {}
    model = nnjit.jit(
        voice,
        dims={"batch_size": 1, "phonemes": (1, 2 * MOST_PHONEMES + 3)},
        constants={"scales": scales, **speaker},
    )
    with wave.open(path, "wb") as file:
        file.setparams((1, 2, rate, 0, "NONE", ""))
        for numbers in pieces(text, settings):
            sound = model(numbers, np.array([numbers.size])).ravel()
            sound = np.pad(sound, (0, round(PAUSE_SECONDS * rate)))
            file.writeframes((sound.clip(-1, 1) * (2**15 - 1)).astype("<i2").tobytes())
        print(f"{path}: {file.getnframes() / rate:.1f} seconds")


if __name__ == "__main__":
    if len(sys.argv) != 4 or not shutil.which("espeak-ng"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
