"""A tiny GPT-2 that reads bytes, and the text of Python's built-in help for it to learn."""

from pydoc_data.topics import topics

import numpy as np
from transformers import GPT2Config, GPT2LMHeadModel

import dstorm


def text(length: int) -> np.ndarray:
    words = " ".join(dict.fromkeys(topics.values())).split()
    tokens = np.frombuffer(" ".join(words).encode("ascii", "ignore"), np.uint8)
    rows = tokens[: len(tokens) // length * length].reshape(-1, length)
    return rows.astype(np.int64)


class TinyGPT(dstorm.Model):
    def build(self, shape: tuple[int, ...], outputs: int) -> GPT2LMHeadModel:
        size = {"vocab_size": 128, "n_positions": shape[0], "n_embd": 32, "n_layer": 2, "n_head": 2}
        no_dropout = {"attn_pdrop": 0, "embd_pdrop": 0, "resid_pdrop": 0}
        config = GPT2Config(**size, **no_dropout, bos_token_id=0, eos_token_id=0)
        return GPT2LMHeadModel(config)
