"""Exports Whisper from Hugging Face to ONNX, as an encoder and a decoder with a cache.

python examples/speech/export.py openai/whisper-tiny build/whisper
"""

import sys
from pathlib import Path

import torch
from transformers import DynamicCache, EncoderDecoderCache, WhisperForConditionalGeneration


class Encoder(torch.nn.Module):
    """features → *heard: the keys and values that each layer of the decoder attends to."""

    def __init__(self, whisper):
        super().__init__()
        self.whisper = whisper

    def forward(self, features):
        states = self.whisper.model.encoder(features).last_hidden_state
        attentions = [layer.encoder_attn for layer in self.whisper.model.decoder.layers]
        return [
            project(states).unflatten(2, (each.num_heads, -1)).transpose(1, 2)
            for each in attentions
            for project in (each.k_proj, each.v_proj)
        ]


class Decoder(torch.nn.Module):
    """(tokens, *heard, *past) → (logits, *present)."""

    def __init__(self, whisper):
        super().__init__()
        self.whisper = whisper

    def forward(self, tokens, heard, past):
        own, cross = (DynamicCache(list(zip(x[::2], x[1::2], strict=True))) for x in (past, heard))
        logits = self.whisper(
            decoder_input_ids=tokens,
            encoder_outputs=[torch.empty(1, 0, 0)],  # Unread, since `cross` is full.
            past_key_values=EncoderDecoderCache(own, cross),
            use_cache=True,
        ).logits
        return logits, *(x for layer in own.layers for x in (layer.keys, layer.values))


def export(repository, folder):
    whisper = WhisperForConditionalGeneration.from_pretrained(repository, dtype=torch.float32)
    config, encoder, decoder = whisper.config, Encoder(whisper).eval(), Decoder(whisper).eval()
    features = torch.zeros(1, config.num_mel_bins, 2 * config.max_source_positions)
    with torch.no_grad():
        heard = [x.contiguous() for x in encoder(features)]
    past = [x[:, :, :5].clone() for x in heard]

    def names(kind):
        layers = range(config.decoder_layers)
        return [f"{kind}.{at}.{part}" for at in layers for part in ("key", "value")]

    Path(folder).mkdir(parents=True, exist_ok=True)
    torch.onnx.export(
        decoder,
        (torch.arange(3)[None], heard, past),
        Path(folder, "decoder.onnx"),
        input_names=["tokens", *names("heard"), *names("past")],
        output_names=["logits", *names("present")],
        dynamic_shapes=({1: "length"}, [{}] * len(heard), [{2: "past"}] * len(past)),
        external_data=False,
        verbose=False,
    )
    torch.onnx.export(
        encoder,
        (features,),
        Path(folder, "encoder.onnx"),
        input_names=["features"],
        output_names=names("heard"),
        external_data=False,
        verbose=False,
    )


if __name__ == "__main__":
    export(*sys.argv[1:])
