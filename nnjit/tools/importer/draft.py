"""A `.nnl` file in the making. The ONNX model's names can become only names and comments."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nnjit.errors import Diagnostic
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import DType
from nnjit.parse.nnl.parameters import spelled
from nnjit.parse.nnl.syntax import Literal

# A layer's name is the start of its weights' file names.
_NAME_LENGTH = 80
_KEYWORDS = ("version", "model", "config", "layer", "connections")


@dataclass
class Layer:
    declaration: str
    """Empty for a node with no layer. The connections still name it, so the file cannot compile."""
    operands: Sequence[str]
    comments: list[str] = field(default_factory=list)


@dataclass
class Draft:
    name: str
    dtype: DType
    batch: int
    layers: dict[str, Layer] = field(default_factory=dict)
    weights: dict[str, Value] = field(default_factory=dict)
    warnings: list[Diagnostic] = field(default_factory=list)
    # In lower case, since many file systems do not tell the cases apart.
    _taken: Counter[str] = field(default_factory=lambda: Counter(_KEYWORDS))

    def _fresh(self, wanted: str) -> str:
        name = stem = identifier(wanted)
        while self._taken[name.lower()]:
            self._taken[stem.lower()] += 1
            name = f"{stem}_{self._taken[stem.lower()]}"
        self._taken[name.lower()] += 1
        return name

    def add(
        self,
        wanted: str,
        kind: str,
        operands: Sequence[str],
        parameters: Mapping[str, Literal | None],
        weights: Mapping[str, Value],
    ) -> str:
        """Declares a layer, leaving out the parameters that are None, and gives its name."""
        name = self._fresh(wanted)
        written = (f"{key}: {spelled(x)}" for key, x in parameters.items() if x is not None)
        self.layers[name] = Layer(f"layer {name} = {kind}({', '.join(written)});", operands)
        self.weights |= {f"{name}.{key}": value for key, value in weights.items()}
        return name

    def add_gap(self, wanted: str, kind: str, operands: Sequence[str]) -> str:
        name = self._fresh(wanted)
        self.layers[name] = Layer("", operands, [f"UNSUPPORTED: {kind}({wanted})"])
        return name

    def text(self, weights: str) -> str:
        config: dict[str, Literal] = {"weights": weights, "precision": self.dtype.name}
        config |= {"batch": self.batch} if self.batch > 1 else {}
        body = ["config {", *(f"    {key}: {spelled(x)};" for key, x in config.items()), "}", ""]
        for layer in self.layers.values():
            body += [f"// {_escaped(comment)}" for comment in layer.comments]
            body += filter(None, [layer.declaration])
        body += ["", "connections {"]
        for name, layer in self.layers.items():
            if sources := ", ".join(layer.operands):
                body.append(f"    {f'[{sources}]' if ',' in sources else sources} -> {name};")
        indented = (f"    {line}".rstrip() for line in (*body, "}"))
        opening = f"model {identifier(self.name)} {{"
        return "\n".join(["version 0.2;", "", opening, *indented, "}\n"])


def identifier(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = "_".join(re.findall("[A-Za-z0-9]+", plain))[-_NAME_LENGTH:].lstrip("_")
    return name if name[:1].isalpha() else f"n{name}"


def _escaped(text: str) -> str:
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)
