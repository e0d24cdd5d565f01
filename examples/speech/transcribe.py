"""Writes down the English that is spoken in each file, with Whisper.

Usage: python transcribe.py FOLDER PROCESSOR SPEECH.wav ...

FOLDER is what export.py wrote. PROCESSOR is the name of the model on Hugging Face, or a folder.
Needs transformers.
"""

import sys
import wave
from pathlib import Path

import numpy as np
from transformers import GenerationConfig, WhisperProcessor

import nnjit

RATE, LONGEST_SECONDS = 16000, 30
PROMPT = ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]


def samples(path):
    """In one channel, at the rate that Whisper was trained on."""
    with wave.open(path) as file:
        channels, width, rate, count, *_ = file.getparams()
        if width != 2 or not 0 < count <= LONGEST_SECONDS * rate:
            sys.exit(f"{path}: expected up to {LONGEST_SECONDS} seconds of 16-bit samples")
        sound = np.frombuffer(file.readframes(count), "<i2").reshape(-1, channels).mean(1) / 2**15
    spectrum = np.fft.rfft(sound, norm="forward")
    return np.fft.irfft(spectrum, len(sound) * RATE // rate, norm="forward")


def decoded(decoder, heard, prompt, settings):
    """The likeliest token, again and again. The decoder remembers those before it."""
    decoder.reset()
    banned = settings.suppress_tokens + settings.begin_suppress_tokens
    for _ in range(settings.max_length - len(prompt)):
        logits = decoder(np.array([prompt]), *heard)[0, -1]
        logits[banned] = -np.inf
        token = logits.argmax().item()
        if token == settings.eos_token_id:
            return
        yield token
        prompt, banned = [token], settings.suppress_tokens


def main(folder, name, *paths):
    processor = WhisperProcessor.from_pretrained(name)
    settings = GenerationConfig.from_pretrained(name)
    prompt = processor.tokenizer.convert_tokens_to_ids(PROMPT)
    encoder = nnjit.jit(Path(folder, "encoder.onnx"))
    decoder = nnjit.jit(
        Path(folder, "decoder.onnx"),
        state={"present.*": "past.*"},
        dims={"length": (1, len(prompt)), "past": (0, settings.max_length)},
    )
    for path in paths:
        features = processor(samples(path), sampling_rate=RATE, return_tensors="np").input_features
        heard = encoder.run({"features": features}).values()
        tokens = list(decoded(decoder, heard, prompt, settings))
        print(processor.decode(tokens, clean_up_tokenization_spaces=False).strip())


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
