"""Small Keras models, each of some layers that no other file on the page has.

As a program, it converts them all into the folder that it is given.
"""

import contextlib
import io
import itertools
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

CASES: dict[str, Callable[[], keras.Model]] = {}
_INTEGERS = {
    "int8": tf.lite.OpsSet.TFLITE_BUILTINS_INT8,
    "16x8": tf.lite.OpsSet.EXPERIMENTAL_TFLITE_BUILTINS_ACTIVATIONS_INT16_WEIGHTS_INT8,
}
FORMS = "float32", "int8_weights", *_INTEGERS


def case(*shape: int, dtype: str = "float32"):
    def register(function: Callable[[object], object]) -> None:
        def build() -> keras.Model:
            keras.utils.set_random_seed(0)
            return keras.Model(x := keras.Input(shape, batch_size=1, dtype=dtype), function(x))

        CASES[function.__name__] = build

    return register


@case(12, 32)
def encoder_block(x):
    y = layers.LayerNormalization()(x + layers.MultiHeadAttention(4, 8)(x, x))
    return y + layers.Dense(32)(layers.Dense(64, "gelu")(y))


@case(10, 32)
def grouped_queries(x):
    y = layers.RMSNormalization()(x)
    return layers.GroupQueryAttention(8, 4, 2)(y, y, use_causal_mask=True)


@case(9, 16)
def additive_attention(x):
    y = layers.AdditiveAttention()([x, layers.Dense(16)(x)])
    return layers.GlobalMaxPooling1D()(layers.Attention(use_scale=True)([y, x]))


@case(4, 8, 8, 2)
def convolutional_lstm(x):
    return layers.ConvLSTM2D(4, 3, padding="same")(x)


@case(7, 6)
def repeated_state(x):
    y = layers.RepeatVector(5)(layers.SimpleRNN(12, go_backwards=True)(x))
    return layers.TimeDistributed(layers.Dense(3, "softsign"))(
        layers.GRU(8, return_sequences=True)(y)
    )


@case(14, dtype="int32")
def masked_text(x):
    y = layers.Embedding(50, 32, mask_zero=True)(x)
    return layers.Dense(2, "softmax")(layers.GlobalAveragePooling1D()(y))


@case(20, 20, 8)
def separable_excitation(x):
    y = layers.SeparableConv2D(24, 3, 2, "same", depth_multiplier=2, activation="swish")(x)
    gate = layers.Dense(24, "hard_sigmoid")(layers.GlobalAveragePooling2D(keepdims=True)(y))
    return layers.Multiply()([y, gate])


@case(15, 13, 8)
def atrous_groups(x):
    y = layers.Conv2D(16, 3, padding="same", dilation_rate=3, groups=2, activation="selu")(x)
    return layers.DepthwiseConv2D(3, dilation_rate=2, activation="mish")(y)


@case(16, 16, 3)
def u_net(x):
    skip = layers.GroupNormalization(4)(layers.Conv2D(16, 3, padding="same")(x))
    y = layers.Conv2DTranspose(16, 3, 2, "same")(layers.AveragePooling2D(3, 2, "same")(skip))
    y = layers.PReLU("uniform", shared_axes=[1, 2])(layers.Concatenate()([y, skip]))
    return layers.UpSampling2D(interpolation="bilinear")(layers.Cropping2D(((1, 2), (3, 0)))(y))


@case(30, 12)
def wave_decoder(x):
    y = layers.SeparableConv1D(24, 5, activation="elu")(layers.ZeroPadding1D((3, 1))(x))
    y = layers.Conv1DTranspose(16, 4, 2, activation="softplus")(layers.MaxPooling1D(3)(y))
    return layers.Cropping1D((2, 1))(layers.UpSampling1D(3)(y))


@case(6, 6, 6, 2)
def volume_decoder(x):
    y = layers.Conv3DTranspose(4, 3, 2, "same", activation="relu")(layers.ZeroPadding3D(1)(x))
    return layers.GlobalAveragePooling3D()(layers.UpSampling3D()(layers.Cropping3D(2)(y)))


@case(24, 20, 3)
def preprocessed(x):
    y = layers.CenterCrop(12, 12)(layers.Resizing(17, 15)(layers.Rescaling(0.5, 0.25)(x)))
    y = layers.Normalization(mean=[0.1, 0.2, 0.3], variance=[0.5, 1.0, 2.0])(y)
    return layers.Resizing(7, 19, "nearest")(y)


@case(40)
def merges(x):
    a, b, c = (layers.Dense(32, kind)(x) for kind in ("tanh", "exponential", "relu6"))
    y = layers.Average()([layers.Maximum()([a, b]), layers.Minimum()([b, c]), a - c])
    return y, layers.Dot(-1, normalize=True)([a, b])


@case(6, dtype="int32")
def wide_and_deep(x):
    wide = ops.sum(ops.one_hot(x, 12), 1)
    deep = layers.Flatten()(layers.Embedding(12, 8)(x))
    return layers.Dense(24, "sigmoid")(layers.Concatenate()([wide, deep]))


@case(8, 24)
def mixer(x):
    y = layers.Permute((2, 1))(layers.Dense(8, "celu")(layers.Permute((2, 1))(x)))
    y = layers.EinsumDense("abc,cde->abde", (8, 4, 12), bias_axes="de")(y)
    return layers.UnitNormalization()(ops.glu(y))


@case(256)
def spectrogram(x):
    real, imaginary = ops.stft(x, 64, 32, 64, center=False)
    return layers.Conv1D(16, 3)(ops.log1p(real * real + imaginary * imaginary))


@case(9, 10)
def statistics(x):
    y = ops.cumsum(x, 1) - ops.roll(x, 2, 1) + ops.flip(x, 2)
    return ops.concatenate([ops.std(y, 1), ops.logsumexp(y, 1), ops.min(ops.diff(y, 1, 1), 1)], -1)


@case(5, 16)
def chosen_expert(x):
    scores = layers.Dense(6, "softmax")(x)
    chosen = ops.cast(ops.equal(scores, ops.max(scores, -1, keepdims=True)), "float32")
    return ops.sum(layers.Reshape((5, 6, 16))(layers.Dense(96)(x)) * chosen[..., None], 2)


@case(12, 12, 4)
def patches(x):
    y = ops.pad(x, ((0, 0), (2, 2), (1, 3), (0, 0)), "reflect")
    y = layers.Reshape((-1, 64))(ops.image.extract_patches(y, 4))
    return layers.Dense(20, "log_softmax")(layers.LeakyReLU(0.1)(y))


@case(6, 12)
def thresholds(x):
    y = layers.ReLU(0.8, 0.1, 0.2)(x) + ops.hard_shrink(x) + ops.soft_shrink(x, 0.25)
    return ops.where(x > 0, ops.clip(y, -0.5, 1.0), ops.sign(x) * ops.sqrt(ops.abs(y)))


@case(9, 5)
def summed_directions(x):
    y = layers.Bidirectional(layers.GRU(8, return_sequences=True, reset_after=False), "sum")(x)
    return layers.AveragePooling1D(2, 1, "same")(y)


@case(5, 6)
def unrolled_cells(x):
    return layers.RNN([layers.LSTMCell(16), layers.SimpleRNNCell(12)], unroll=True)(x)


@case(3, 10, 4)
def convolutional_lstm_1d(x):
    return layers.ConvLSTM1D(6, 3, strides=2, return_sequences=True, unroll=True)(x)


@case(32, 16)
def conformer_block(x):
    y = layers.DepthwiseConv1D(7, padding="same")(ops.glu(layers.Conv1D(32, 1)(x)))
    return x + 0.5 * layers.Conv1D(16, 1)(ops.hard_silu(layers.BatchNormalization()(y)))


@case(3, 10, 10, 3)
def video_frames(x):
    y = layers.TimeDistributed(layers.Conv2D(16, 3, 2, activation="leaky_relu"))(x)
    return layers.Softmax(1)(layers.TimeDistributed(layers.GlobalMaxPooling2D())(y))


@case(4, 12, 12)
def channels_first(x):
    y = layers.ZeroPadding2D((1, 2), "channels_first")(x)
    y = layers.UpSampling2D((2, 3), "channels_first")(layers.LayerNormalization(1)(y))
    return layers.GlobalAveragePooling2D("channels_first")(y)


@case(8, 8, 8)
def shuffled_units(x):
    kept, changed = ops.split(x, 2, -1)
    y = ops.stack([kept, layers.Conv2D(4, (1, 5), padding="same")(changed)], -1)
    return layers.MaxPooling2D((3, 2), (2, 1), "same")(layers.Reshape((8, 8, 8))(y))


@case(48)
def gaussian_head(x):
    mean, spread = layers.Dense(24)(x), layers.Dense(24, "softplus")(x)
    z = (x[:, ::2] - mean) / (spread + 0.1)
    return -0.5 * ops.square(z) - ops.log(spread + 0.1), ops.var(z, -1)


@case(7, 9)
def rounding(x):
    y = ops.tile(ops.round(4 * x) + ops.floor(3 * x) - ops.ceil(x), (1, 2, 1))
    return ops.repeat(ops.mod(y, 3.0), 2, -1), ops.prod(x[:, :3], 1), ops.any(x > 0.9, -1)


def _samples(model: keras.Model) -> Sequence[list[np.ndarray]]:
    (x,), random = model.inputs, np.random.default_rng(0)
    low, high = (-1, 1) if x.dtype == "float32" else (0, 10)
    return [[random.uniform(low, high, x.shape).astype(x.dtype)] for _ in range(16)]


def _convert(name: str, form: str, folder: Path) -> None:
    converter = tf.lite.TFLiteConverter.from_keras_model(model := CASES[name]())
    if form != "float32":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if form in _INTEGERS:
        converter.representative_dataset = lambda: _samples(model)
        converter.target_spec.supported_ops = [_INTEGERS[form], tf.lite.OpsSet.TFLITE_BUILTINS]
    with contextlib.redirect_stdout(io.StringIO()):
        (folder / f"{name}.{form}.tflite").write_bytes(converter.convert())


def main(folder: Path) -> None:
    """Each in a process of its own, since the converter crashes on some."""
    for name, form in itertools.product(CASES, FORMS):
        process = multiprocessing.get_context("fork").Process(
            None, _convert, args=(name, form, folder)
        )
        process.start()
        process.join()
        if process.exitcode:
            print(f"{name} has no {form} form", file=sys.stderr)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
