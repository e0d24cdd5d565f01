"""Operators that are left out on purpose, with the reason that the user is given."""

from nnjit.parse.onnx.registry import refuse

refuse(
    "strings cannot be compiled",
    *("RegexFullMatch", "StringConcat", "StringNormalizer", "StringSplit", "TfIdfVectorizer"),
)
refuse(
    "sequences cannot be compiled",
    *("ConcatFromSequence", "SequenceAt", "SequenceConstruct", "SequenceEmpty", "SequenceErase"),
    *("SequenceInsert", "SequenceLength", "SequenceMap", "SplitToSequence"),
)
refuse("optional values cannot be compiled", "Optional")
refuse(
    "compiled models are deterministic, and draw no random numbers",
    *("Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform"),
    "RandomUniformLike",
)
refuse("files of images cannot be decoded", "ImageDecoder")
refuse(
    "training cannot be compiled",
    *(f"ai.onnx.preview.training.{name}" for name in ("Adagrad", "Adam", "Gradient", "Momentum")),
)
