"""Layers, functions and losses of PyTorch, and values at which their gradients have edges.

Each entry makes a function of `h`, 16 rows of 6 values, and of `y`, as many labels from 0 to 5.
"""

import torch
from torch import nn
from torch.nn import functional as F

ROWS, WIDTH = 16, 6
EDGES = torch.tensor([0, 0, 0, 1, 1, -1, 0.5, -0.5, 3, -3, 6, 20, -20, 200, -200, 1e-20])
WEIGHTS = torch.tensor([1, 9, 0.5, 2, 1, 3])


class Applies(nn.Module):
    """Each input has a weight of its own, so that no entry of a gradient can hide another."""

    def __init__(self, function, layer=None):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(ROWS, WIDTH))
        self.function, self.layer = function, layer

    def forward(self, x, y):
        layers = [] if self.layer is None else [self.layer]
        values = self.function(x + self.shift[: len(x)], y, *layers).flatten()
        return (values * torch.arange(len(values)).cos()).sum()


def of_values(layer, *shape):
    return Applies(lambda h, y, layer: layer(h.reshape(-1, *shape or [WIDTH])), layer)


def of_labels(layer):
    return Applies(lambda h, y, layer: layer(y[:, None]).flatten(1) * h, layer)


def ignoring(y):
    return y.where(y > 0, -100)


def hot(y):
    return (y[:, None] == torch.arange(WIDTH)).float()


def clipped(h, y):
    if h.requires_grad:
        h.register_hook(lambda gradient: gradient.clamp(-30, 30))
    return h.square()


def assigned(h, y):
    result = h.clone()
    result[:, 0] = 1
    result[0].zero_()
    result[torch.arange(len(h)), y] = h[:, 1]
    return result


def attended(h, y, layer):
    words = h.view(-1, 3, 2)
    hidden = (y[:, None] == 0) & (torch.arange(3) > 0)
    return layer(words, words, words, key_padding_mask=hidden)[0]


def masked_attention(h, y):
    words = h.view(-1, 1, 3, 2).tanh()
    return F.scaled_dot_product_attention(words, words, words, hot(y)[:, None, None, :3] > 0)


ACTIVATIONS = """CELU ELU GELU Hardshrink Hardsigmoid Hardswish Hardtanh LeakyReLU LogSigmoid Mish
PReLU ReLU ReLU6 SELU SiLU Sigmoid Softplus Softshrink Softsign Tanh Tanhshrink GLU Dropout"""
OF_ONE = """abs neg exp expm1 log log1p log2 log10 sqrt rsqrt reciprocal square sin cos tan atan
sinh cosh erf sign floor ceil round logit nan_to_num sum mean std var max min norm prod tril triu t
clone asin acos erfc lgamma diag_embed"""
ALONG_ROWS = (
    "sum mean amax amin logsumexp softmax log_softmax cumsum std var argmax argmin roll cumprod"
)
OF_TWO = """add sub rsub mul div maximum minimum atan2 logaddexp eq ne lt le gt ge logical_and
logical_or"""
PAIR_LOSSES = "mse_loss l1_loss smooth_l1_loss huber_loss binary_cross_entropy_with_logits"
FUNCTIONS = {
    **{name: lambda h, y, name=name: getattr(torch, name)(h) for name in OF_ONE.split()},
    **{f"{n} of rows": lambda h, y, n=n: getattr(torch, n)(h, 1) for n in ALONG_ROWS.split()},
    **{n: lambda h, y, n=n: getattr(torch, n)(h, h.flip(1)) * h for n in OF_TWO.split()},
    **{n: lambda h, y, n=n: getattr(F, n)(h, hot(y)) for n in PAIR_LOSSES.split()},
    "argmax of rows": lambda h, y: h * h.argmax(1, keepdim=True),
    "argmin of rows": lambda h, y: h * h.argmin(1, keepdim=True),
    "max of rows": lambda h, y: h.max(1).values + h.min(1).values,
    "sort": lambda h, y: h.sort(1).values[:, :2] + h.topk(2).values,
    "powers": lambda h, y: h**3 + h.abs() ** h.tanh() + 2 ** h.tanh(),
    "clamp": lambda h, y: h.clamp(0, 1) + h.clamp_min(0) + h.clamp_max(1),
    "masks": lambda h, y: h.masked_fill(~(h > 0) & (h > -3) | h.isnan(), 2).where(h < 6, -h),
    "any": lambda h, y: h * (h > 1).any(1, True) * (h > -9).all(1, True) * h.logical_not(),
    "products": lambda h, y: torch.einsum("ni,nj->nij", h, h).sum(1) @ h.T @ h @ h[0] @ h[:, 0],
    "fused": lambda h, y: h.addcmul(h, h).lerp(h, 0.3),
    "joined": lambda h, y: torch.stack([torch.cat(h.chunk(2, 1)[::-1], 1), h]).repeat(1, 2, 1),
    "padded": lambda h, y: F.pad(h, (1, 2)),
    "indexed": lambda h, y: h[torch.arange(len(h)), y] + h.gather(1, y[:, None])[:, 0] + h[y, 0],
    "selected": lambda h, y: h.index_select(1, y),
    "scattered": lambda h, y: h.scatter(1, y[:, None], 1.0).scatter_add(1, y[:, None], h[:, :1]),
    "assigned": assigned,
    "remainder": lambda h, y: h % 3 * h.isinf().logical_not(),
    "moments": lambda h, y: sum(torch.var_mean(h, 1)),
    "ranges": lambda h, y: h * torch.linspace(0, 1, 6) + torch.full((6,), 2) * h.new_full((6,), 2),
    "other norms": lambda h, y: h.norm(1, 1) + h.norm(torch.inf, 1) + h.norm(3, 1),
    "clamped by tensors": lambda h, y: h.clamp(h.flip(1), h.flip(0)),
    "median": lambda h, y: h.median(),
    "asks": lambda h, y: h.clamp(-9, 9) if h.requires_grad else h,
    "one_hot": lambda h, y: h * F.one_hot(y, WIDTH),
    "made": lambda h, y: h * torch.ones_like(h) + h.new_zeros(6) + torch.eye(6)[0] + h.new_ones(1),
    "filled": lambda h, y: h * torch.full_like(h, 2) + torch.zeros_like(h).copy_(h) + torch.ones(1),
    "detached": lambda h, y: h + (h.double().sign() - h).detach().float(),
    "normalize": lambda h, y: F.normalize(h),
    "cosine": lambda h, y: F.cosine_similarity(h, h.flip(0)),
    "distances": lambda h, y: torch.cdist(h, h.flip(0)),
    "attention": masked_attention,
    "hook": clipped,
    "cross_entropy": lambda h, y: F.cross_entropy(h, y),
    "soft labels": lambda h, y: F.cross_entropy(h, hot(y), WEIGHTS),
    "ignored": lambda h, y: F.cross_entropy(h, ignoring(y)),
    "ignored class": lambda h, y: F.cross_entropy(h, y, ignore_index=0, reduction="sum"),
    "smoothed": lambda h, y: F.cross_entropy(h, ignoring(y), label_smoothing=0.2),
    "weighted": lambda h, y: F.cross_entropy(h, ignoring(y), WEIGHTS),
    "weighted, smoothed": lambda h, y: F.cross_entropy(h, ignoring(y), WEIGHTS, label_smoothing=1),
    "zero weight": lambda h, y: F.cross_entropy(h, y, torch.arange(6.0), reduction="none"),
    "sequences": lambda h, y: F.cross_entropy(h.T[None], ignoring(y)[None]),
    "weighted sequences": lambda h, y: F.cross_entropy(h.T[None], ignoring(y)[None], WEIGHTS),
    "pos_weight": lambda h, y: F.binary_cross_entropy_with_logits(h, hot(y), pos_weight=WEIGHTS),
    "binary_cross_entropy": lambda h, y: F.binary_cross_entropy(h.sigmoid(), hot(y)),
    "probabilities": lambda h, y: F.binary_cross_entropy(h.clamp(0, 1), hot(y)),
    "only zero weights": lambda h, y: F.cross_entropy(h, y, torch.arange(6.0)),
    "impossible classes": lambda h, y: F.nll_loss(h.where(h > -9, -torch.inf), ignoring(y)),
    "kl_div": lambda h, y: F.kl_div(h.log_softmax(1), hot(y), reduction="batchmean"),
    "soft_margin": lambda h, y: F.soft_margin_loss(h.tanh(), 2 * hot(y) - 1),
    "multi_margin": lambda h, y: F.multi_margin_loss(h, y),
}
LAYERS = {
    **{name: lambda f=function: Applies(f) for name, function in FUNCTIONS.items()},
    **{name: lambda name=name: of_values(getattr(nn, name)()) for name in ACTIVATIONS.split()},
    "Threshold": lambda: of_values(nn.Threshold(1, 2)),
    "Linear": lambda: of_values(nn.Sequential(nn.Linear(6, 4), nn.ReLU(inplace=True))),
    "Bilinear": lambda: Applies(lambda h, y, layer: layer(h, h), nn.Bilinear(6, 6, 2)),
    "LayerNorm": lambda: of_values(nn.LayerNorm(6)),
    "RMSNorm": lambda: of_values(nn.RMSNorm(6)),
    "GroupNorm": lambda: of_values(nn.GroupNorm(1, 2), 2, 3),
    "InstanceNorm": lambda: of_values(nn.InstanceNorm1d(1, affine=True), 1, 6),
    "BatchNorm": lambda: of_values(nn.BatchNorm1d(6).eval()),
    "weight_norm": lambda: of_values(nn.utils.parametrizations.weight_norm(nn.Linear(6, 2))),
    "convolution": lambda: Applies(lambda h, y: F.conv1d(h[:, None], h[:2, None, :3].tanh())),
    "MaxPool": lambda: of_values(nn.MaxPool2d(2, 1), 1, 2, 3),
    "AvgPool": lambda: of_values(nn.AvgPool2d(2, 1), 1, 2, 3),
    "AdaptiveAvgPool": lambda: of_values(nn.AdaptiveAvgPool2d(2), 1, 2, 3),
    "Upsample": lambda: of_values(nn.Upsample(scale_factor=2), 1, 2, 3),
    "Upsample, bilinear": lambda: of_values(nn.UpsamplingBilinear2d(scale_factor=2), 1, 2, 3),
    "MultiheadAttention": lambda: Applies(attended, nn.MultiheadAttention(2, 1, batch_first=True)),
    "Embedding": lambda: of_labels(nn.Embedding(6, 6)),
    "Embedding, padded": lambda: of_labels(nn.Embedding(6, 6, padding_idx=0)),
    "Embedding, by frequency": lambda: of_labels(nn.Embedding(6, 6, scale_grad_by_freq=True)),
    "Embedding, sparse": lambda: of_labels(nn.Embedding(6, 6, sparse=True)),
    "EmbeddingBag": lambda: of_labels(nn.EmbeddingBag(6, 6, padding_idx=0)),
}


def usual_samples():
    return torch.rand(ROWS, WIDTH) * 0.8 + 0.1, torch.randint(1, WIDTH, (ROWS,))


def rare_samples(agents):
    """With ties, zeros and saturating values. The last agent has only the label 0."""
    x = EDGES[torch.randint(len(EDGES), (agents, ROWS, WIDTH))]
    y = torch.randint(WIDTH, (agents, ROWS))
    x[:, 0] = 0
    x[0] = x[0].clamp(-3, 3)
    y[-1] = 0
    return x, y
