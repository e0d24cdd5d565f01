"""Models whose data decide sizes, each with inputs that find many, few and nothing.

`CASES[name]()` gives the model and its list of inputs. Every found size has a derived bound.
"""

import numpy as np

from tests.parse.onnx.models import normal, parse


def ints(*values):
    return np.array(values, np.int64)


def detector(side=6, classes=3, limit=10):
    """A convolution gives a box and scores for each pixel; the kept ones are gathered."""
    graph = f"""(float[1, 2, {side}, {side}] image)
        => (float[found, 4] boxes, int64[found] labels, float[found] scores) {{
        features = Conv <pads = [1, 1, 1, 1]> (image, weights, bias)
        rows = Reshape(features, flat)
        offsets, logits = Split <axis = 1> (rows, parts)
        moves = Transpose <perm = [0, 2, 1]> (offsets)
        all_boxes = Add(moves, anchors)
        all_scores = Sigmoid(logits)
        kept = NonMaxSuppression(all_boxes, all_scores, limit, overlap, threshold)
        labels = Gather <axis = 1> (kept, one)
        places = Gather <axis = 1> (kept, two)
        listed = Squeeze(all_boxes, first)
        boxes = Gather(listed, places)
        scores = GatherND(all_scores, kept)
    }}"""
    centres = np.indices((side, side)).reshape(2, -1).T
    model = parse(
        graph,
        weights=normal(4 + classes, 2, 3, 3, scale=0.2),
        bias=np.array([0] * 4 + [-1] * classes, "f4"),
        anchors=np.hstack([centres - 2, centres + 2]).astype("f4"),
        flat=ints(1, 4 + classes, -1),
        parts=ints(4, classes),
        limit=ints(limit),
        overlap=np.array([0.4], "f4"),
        threshold=np.array([0.5], "f4"),
        one=np.int64(1),
        two=np.int64(2),
        first=ints(0),
    )
    return model, [{"image": normal(1, 2, side, side, scale=scale)} for scale in (3, 0.7, 0)]


def _masks(**others):
    x = normal(3, 5)
    return [{"x": x, "mask": x > level, **others} for level in (-9, 0, 1, 9)]


def masked_select():
    """`x[mask]`, as both of PyTorch's exporters write it."""
    graph = """(float[3, 5] x, bool[3, 5] mask) => (float[found] y) {
        columns = NonZero(mask)
        places = Transpose <perm = [1, 0]> (columns)
        y = GatherND(x, places)
    }"""
    return parse(graph), _masks()


def masked_assign():
    """`x[mask] = v`, as PyTorch's tracing exporter writes it."""
    graph = """(float[3, 5] x, bool[3, 5] mask, float[15] v) => (float[3, 5] y) {
        shape = Shape(x)
        spread = Expand(mask, shape)
        columns = NonZero(spread)
        places = Transpose <perm = [1, 0]> (columns)
        flat = Reshape(v, any)
        sizes = Shape(places)
        count = Gather(sizes, zero)
        end = Unsqueeze(count, first)
        updates = Slice(flat, first, end, first)
        y = ScatterND(x, places, updates)
    }"""
    return parse(graph, any=ints(-1), zero=np.int64(0), first=ints(0)), _masks(v=normal(15))


def masked_assign_by_count():
    """`x[mask] = v[: mask.sum()]`, as `torch.export` writes it."""
    graph = """(float[3, 5] x, bool[3, 5] mask, float[15] v) => (float[3, 5] y) {
        columns = NonZero(mask)
        places = Transpose <perm = [1, 0]> (columns)
        flat = Reshape(mask, any)
        ones = Cast <to = 7> (flat)
        count = ReduceSum(ones)
        part = Slice(v, first, count, first)
        spread = Expand(part, count)
        updates = Reshape(spread, any)
        y = ScatterND(x, places, updates)
    }"""
    return parse(graph, any=ints(-1), first=ints(0)), _masks(v=normal(15))


def compressed_rows():
    graph = """(float[3, 5] x, bool[3, 5] mask) => (float[found, 5] y) {
        column = Gather <axis = 1> (mask, zero)
        y = Compress <axis = 0> (x, column)
    }"""
    return parse(graph, zero=np.int64(0)), _masks()


_BUILDERS = detector, masked_select, masked_assign, masked_assign_by_count, compressed_rows
CASES = {builder.__name__: builder for builder in _BUILDERS}
