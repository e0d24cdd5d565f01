"""The primitives. Each has its type rule, `infer`, beside its NumPy meaning, `evaluate`."""

from nnjit.ir.graph.primitives.codes import Decode, RoundBlocks
from nnjit.ir.graph.primitives.control import Branch, Loop, Result
from nnjit.ir.graph.primitives.elementwise import (
    Apply,
    Bitcast,
    Cast,
    Elementwise,
    Rescale,
    Rounding,
    Select,
    Shorten,
)
from nnjit.ir.graph.primitives.extents import Extents
from nnjit.ir.graph.primitives.index_maps import (
    Broadcast,
    Concat,
    IndexMap,
    Pad,
    Reshape,
    Slice,
    Transpose,
)
from nnjit.ir.graph.primitives.indexing import Gather, IndexOutOfRange, Scatter, Sort
from nnjit.ir.graph.primitives.products import Conv, MatMul, Pool, Window
from nnjit.ir.graph.primitives.reductions import Normalise, Reduce, Scan, Softmax
