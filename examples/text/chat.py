"""Answers each line of its input, and prints the words as they come.

Usage: python chat.py MODEL.onnx TOKENIZER

TOKENIZER is the name of the model on Hugging Face, or a folder. Needs transformers and jinja2.
"""

import sys

import numpy as np
from transformers import AutoTokenizer, TextStreamer

import nnjit

LONGEST_ANSWER = 500


def generated(model, prompt, end):
    """The likeliest token, again and again. The model remembers all that it has been given."""
    for _ in range(LONGEST_ANSWER):
        token = model(np.array([prompt]))[0, -1].argmax().item()
        if token == end:
            return
        yield token
        prompt = [token]


def main(network, name):
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = nnjit.jit(network, state={"present.*": "past.*"})
    printer, messages = TextStreamer(tokenizer), []
    for line in sys.stdin:
        messages.append({"role": "user", "content": line.strip()})
        prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
        # A template may write earlier turns anew, so each answer starts from an empty cache.
        model.reset()
        answer = []
        for token in generated(model, prompt, tokenizer.eos_token_id):
            printer.put(np.array([token]))
            answer.append(token)
        printer.end()
        messages.append({"role": "assistant", "content": tokenizer.decode(answer)})


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
