"""Small PyTorch models, each of some layers and calls that no benchmark model has.

In a shape, `B` is a batch and the other letters are further sizes that vary.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class _Module(nn.Module):
    def __init__(self, function: Callable[..., object], layers: Sequence[nn.Module]) -> None:
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x: Tensor) -> object:
        return self.function(x, *self.layers)


@dataclass(frozen=True)
class Case:
    function: Callable[..., object]
    shape: tuple[int | str, ...]
    layers: Callable[[], Sequence[nn.Module]]

    def module(self) -> nn.Module:
        torch.manual_seed(0)
        return _Module(self.function, self.layers()).eval()


CASES: dict[str, Case] = {}


def case(*shape: int | str, layers: Callable[[], Sequence[nn.Module]] = tuple):
    def register(function: Callable[..., object]) -> None:
        CASES[function.__name__] = Case(function, shape, layers)

    return register


@case("B", "T", 16, layers=lambda: [nn.Linear(16, 48), nn.Linear(16, 8)])
def split_attention(x, project, out):
    q, k, v = (y.unflatten(-1, (2, 8)).transpose(1, 2) for y in project(x).split(16, -1))
    return out(F.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2).flatten(2))


@case(
    "B",
    4,
    "H",
    "W",
    layers=lambda: [
        nn.Conv2d(4, 8, 3, padding=1, padding_mode="circular"),
        nn.GroupNorm(2, 8),
        nn.PReLU(2),
    ],
)
def circular_shuffle(x, conv, norm, relu):
    return F.pixel_unshuffle(relu(F.pixel_shuffle(norm(conv(x)), 2)), 2)


@case(
    "B",
    3,
    "T",
    layers=lambda: [nn.ConvTranspose1d(3, 8, 4, 2, 1), nn.InstanceNorm1d(4, affine=True)],
)
def gated_vocoder(x, up, norm):
    y = norm(F.glu(up(F.pad(x, (2, 1), "reflect")), 1))
    return F.interpolate(y + torch.sin(y) ** 2, scale_factor=2, mode="linear")


@case("B", "T", 8, layers=lambda: [nn.Linear(8, 4), nn.Linear(8, 32)])
def top_two_experts(x, router, experts):
    shares, chosen = router(x).topk(2, -1)
    picked = experts(x).unflatten(-1, (4, 8)).gather(2, chosen[..., None].expand(-1, -1, -1, 8))
    return (picked * shares.softmax(-1)[..., None]).sum(2)


@case("B", 2, "H", "W", layers=lambda: [nn.Conv2d(2, 2, 1)])
def warp(x, flow):
    rows, columns = (torch.linspace(-1, 1, size) for size in x.shape[2:])
    grid = torch.stack(torch.meshgrid(rows, columns, indexing="ij")[::-1], -1)
    return F.grid_sample(x, grid + 0.2 * flow(x).permute(0, 2, 3, 1), align_corners=True)


@case("B", "T", 6)
def running_statistics(x):
    counts = torch.arange(1, x.shape[1] + 1)[:, None]
    y = x.cumsum(1) / counts + x.roll(2, 1) - x.flip(1)
    return torch.cat([y.std(1), y.logsumexp(1), y.diff(dim=1).amax(1)], -1)


@case("B", 3, "H", "W", layers=lambda: [nn.Linear(12, 12)])
def patches(x, mix):
    columns = mix(F.unfold(x, 2).transpose(1, 2)).transpose(1, 2)
    return F.fold(columns, x.shape[2:], 2)


@case("B", "T", 8)
def in_place_writes(x):
    y = x.clone()
    y[:, 0] = 0
    y[:, 1:, ::2] += x[:, :-1, 1::2]
    y[y < -1] = -1
    return torch.stack(y.unbind(-1)[::3], 1)


@case(
    "B",
    "T",
    8,
    layers=lambda: [nn.TransformerDecoderLayer(8, 2, 16, batch_first=True, norm_first=True)],
)
def decoder_layer(x, layer):
    mask = torch.ones(x.shape[1], x.shape[1], dtype=torch.bool).triu(1)
    return layer(x, x[:, ::2], tgt_mask=mask, tgt_is_causal=False)


@case("B", 2, "D", 6, 6, layers=lambda: [nn.Conv3d(2, 4, 3, padding="same"), nn.BatchNorm3d(4)])
def volume(x, conv, norm):
    y = F.max_pool3d(F.mish(norm(conv(x))), 2, ceil_mode=True)
    return F.interpolate(y, scale_factor=2, mode="trilinear").mean((2, 3))


@case("B", "T", 6, layers=lambda: [nn.GRU(6, 5, 2, batch_first=True, bidirectional=True)])
def pooled_states(x, gru):
    y, last = gru(x)
    weights = torch.einsum("btc,bc->bt", y, last[-2:].transpose(0, 1).flatten(1)).softmax(-1)
    return torch.bmm(weights[:, None], y).squeeze(1), y.argmax(1)


@case("B", "T", 4, layers=lambda: [nn.Bilinear(4, 4, 3), nn.CosineSimilarity(-1)])
def pair_scores(x, bilinear, cosine):
    centred = x - x.mean(1, keepdim=True)
    distances = (x[:, :, None] - centred[:, None]).norm(p=1, dim=-1)
    return bilinear(x, centred), cosine(x, centred), distances.tril(-1), F.normalize(x, 3, 1)


@case("B", 4, "H", "W", layers=lambda: [nn.LocalResponseNorm(3), nn.LPPool2d(2, 2)])
def old_vision(x, norm, pool):
    y = pool(F.pad(norm(x), (1, 2, 0, 1), "replicate"))
    return F.hardshrink(y, 1.0) + F.softshrink(y) + F.logsigmoid(y) + F.tanhshrink(y)


@case("B", 2, "H", "W", layers=lambda: [nn.Conv2d(2, 4, 3, dilation=2, padding=2, groups=2)])
def unpooling(x, conv):
    y = conv(x)
    pooled, places = F.max_pool2d(y, 2, return_indices=True)
    restored = F.max_unpool2d(pooled, places, 2, output_size=y.shape[2:])
    return F.interpolate(restored, size=(7, 11), mode="bicubic")


@case("B", "T", 5, layers=lambda: [nn.Linear(5, 6, bias=False), nn.Embedding(6, 5)])
def code_book(x, scores, book):
    chosen = scores(x).argmin(-1)
    uses = F.one_hot(chosen, 6).sum(1)
    sums = x.new_zeros(x.shape[0], 6, 5).scatter_add(1, chosen[..., None].expand_as(x), x)
    return book(chosen), sums / uses.clamp(min=1)[..., None]


@case("B", "T", 7)
def nucleus(x):
    ranked, order = x.sort(-1, descending=True)
    is_tail = ranked.softmax(-1).cumsum(-1) > 0.8
    dropped = torch.zeros_like(is_tail).scatter(-1, order, is_tail)
    return x.masked_fill(dropped, -20).log_softmax(-1), ranked.repeat_interleave(2, 1)


@case("B", "T", 3)
def kept_points(x):
    points = x.flatten(0, 1)
    kept = points[points[:, 2] > 0]
    angles = torch.atan2(kept[:, 1], kept[:, 0])
    return torch.cross(kept, kept.roll(1, 1), dim=1), angles.remainder(1.5), (x > 1).nonzero()


@case("B", "T", 32, layers=lambda: [nn.Conv1d(9, 4, 1)])
def spectrum(x, conv):
    window = torch.hann_window(16)
    bins = torch.stft(x.flatten(1), 16, 8, window=window, center=False, return_complex=False)
    return F.avg_pool1d(conv(bins.square().sum(-1).log1p()), 3, 2, 1, count_include_pad=False)


@case("B", 3, "H", "W", layers=lambda: [nn.Linear(3, 6), nn.ChannelShuffle(3)])
def spatial_transformer(x, locate, shuffle):
    theta = 0.3 * locate(F.adaptive_max_pool2d(x, 1).flatten(1)).view(-1, 2, 3) + torch.eye(2, 3)
    grid = F.affine_grid(theta, x.size(), align_corners=False)
    return shuffle(F.grid_sample(x, grid, padding_mode="border", align_corners=False).tile(2, 1, 1))


@case("B", "T", 8, layers=lambda: [nn.RMSNorm(8), nn.Embedding(9, 2)])
def relative_windows(x, norm, table):
    y = F.pad(norm(x), (0, 0, 0, -x.shape[1] % 4)).unflatten(1, (-1, 4))
    places = torch.arange(x.shape[1])
    bias = table((places[:, None] - places).clamp(-4, 4) + 4)
    mixed = ((y @ y.mT).softmax(-1) @ y).flatten(1, 2)[:, : x.shape[1]]
    return torch.einsum("stk,btc->bskc", bias, mixed), bias.diagonal(1).sum(-1)


@case(
    "B",
    "T",
    6,
    layers=lambda: [nn.LSTM(6, 7, 2, batch_first=True), nn.RNN(7, 4, nonlinearity="relu")],
)
def stacked_recurrence(x, lstm, rnn):
    y, (_, cell) = lstm(x)
    return rnn(y.transpose(0, 1))[0], cell


@case(
    "B",
    4,
    "H",
    "W",
    layers=lambda: [nn.ConvTranspose2d(4, 6, 3, 2, 1, 1, groups=2), nn.Softmax2d()],
)
def pyramid(x, up, softmax):
    y = F.interpolate(softmax(up(x)), size=x.shape[2:], mode="bilinear", align_corners=True)
    return torch.cat([y, F.avg_pool2d(x, 3, 1, 1)], 1).amin(2)


@case(
    "B", "T", 12, layers=lambda: [nn.MultiheadAttention(12, 3, add_bias_kv=True, batch_first=True)]
)
def padded_attention(x, attention):
    return attention(x, x, x, key_padding_mask=x[..., 0] > 1)


@case("B", "T", 4)
def box_overlaps(x):
    low, high = x[..., :2], x[..., :2] + x[..., 2:].exp()
    sides = torch.minimum(high[:, :, None], high[:, None]) - torch.maximum(
        low[:, :, None], low[:, None]
    )
    shared, areas = sides.clamp_min(0).prod(-1), (high - low).prod(-1)
    return shared / (areas[:, :, None] + areas[:, None] - shared)


@case(
    "B",
    4,
    "T",
    layers=lambda: [nn.utils.parametrizations.weight_norm(nn.Conv1d(4, 8, 3, dilation=2))],
)
def wavenet_block(x, conv):
    filters, gates = conv(F.pad(x, (4, 0))).chunk(2, 1)
    return torch.addcmul(x, filters.tanh(), gates.sigmoid(), value=0.5).narrow(2, 1, 3)


@case("B", "T", 5)
def losses(x):
    a, b = x[:, 1:], x[:, :-1]
    smooth = F.smooth_l1_loss(a, b, reduction="none")
    labels = b.argmax(-1).flatten()
    return smooth.mean(), F.cross_entropy(a.flatten(0, 1), labels), F.mse_loss(a, b)


@case("B", "T", 6)
def small_activations(x):
    y = F.celu(x, 0.7) + F.hardtanh(x, -0.3, 2) + F.softplus(x, 2) + F.selu(x) + F.softmin(x, 1)
    return torch.lerp(y, x.erf(), 0.25) + x.sign() * x.abs().rsqrt().clamp(max=3)


@case("B", "T", 4, layers=lambda: [nn.Linear(4, 4)])
def graph_messages(x, message):
    nodes = x.flatten(0, 1)
    senders = (torch.arange(nodes.shape[0]) * 3 + 1) % nodes.shape[0]
    sent = message(nodes).index_select(0, senders.flip(0))
    return nodes.scatter_reduce(0, senders[:, None].expand(-1, 4), sent, "amax")


@case("B", "T", 8)
def rotated_halves(x):
    angles = torch.outer(torch.arange(x.shape[1]).float(), 0.5 ** torch.arange(4))
    even, odd = x[..., ::2], x[..., 1::2]
    y = torch.stack([even * angles.cos() - odd * angles.sin(), odd * angles.cos()], -1).flatten(2)
    return torch.baddbmm(torch.eye(x.shape[1])[None], y, y.transpose(1, 2), alpha=0.5)


@case("B", 2, "D", 4, 5, layers=lambda: [nn.ConvTranspose3d(2, 3, 2, 2), nn.InstanceNorm3d(3)])
def voxel_moments(x, up, norm):
    y = F.avg_pool3d(norm(up(F.pad(x, (1, 0, 0, 1, 1, 1), value=0.5))), (2, 3, 2), 2)
    return *torch.var_mean(y.movedim(1, -1), (1, 2), correction=0), (y > 0).sum((2, 3))
