"""ONNX Runtime's operators that are left out on purpose, with the reason that the user is given."""

from nnjit.parse.onnx.registry import refuse

refuse(
    "ONNX Runtime laid this model out for one processor; compile the original, or save it at "
    "the level `ORT_ENABLE_EXTENDED`",
    "com.microsoft.nchwc.*",
)
refuse(
    "it holds code for another runtime's device; compile the original model",
    "com.microsoft.EPContext",
)
refuse(
    "a search over tokens is not supported; compile the decoder inside it, with `--state`",
    *(
        f"com.microsoft.{x}"
        for x in ("BeamSearch", "GreedySearch", "Sampling", "WhisperBeamSearch")
    ),
)
