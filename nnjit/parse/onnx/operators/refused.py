"""Operators that are left out on purpose, with the reason that the user is given."""

from nnjit.parse.onnx.registry import refuse

refuse(
    "strings cannot be compiled",
    *("RegexFullMatch", "StringConcat", "StringNormalizer", "StringSplit"),
)
refuse("files of images cannot be decoded", "ImageDecoder")
refuse(
    "training cannot be compiled",
    *(f"ai.onnx.preview.training.{name}" for name in ("Adagrad", "Adam", "Gradient", "Momentum")),
)
