"""Convert the DEEPSTORM authors' files for the studies authors-starts and authors-miniboone.

Their initial weights are pickles, which can run code as they load: convert only a copy you trust.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

AGENTS = 8


def convert_starts(source: Path, out: Path, trials: Iterable[int], layers: int) -> None:
    """Write one array for each trial, with a row of weights for each agent."""
    out.mkdir(parents=True, exist_ok=True)
    for trial in trials:
        rows = []
        for agent in range(AGENTS):
            folder = source / f"trial{trial}/rank{agent}"
            arrays = [np.load(folder / f"layer{n}.dat", allow_pickle=True) for n in range(layers)]
            rows.append(np.concatenate([array.ravel() for array in arrays]))
        np.save(out / f"trial{trial}.npy", np.stack(rows))


def convert_miniboone(source: Path, out: Path) -> None:
    """Write the training and test tensors as tables, with their values and order unchanged."""
    for part in ("train", "test"):
        inputs = torch.load(source / f"miniboone_{part}.pt", "cpu", weights_only=True)
        labels = torch.load(source / f"miniboone_{part}_labels.pt", "cpu", weights_only=True)
        table = pd.DataFrame(inputs.float().numpy()).add_prefix("x")
        table["label"] = labels.long().numpy()
        if part == "train":
            # The authors gave each agent a block of consecutive rows.
            table["agent"] = np.arange(len(table)) * AGENTS // len(table)
        table.to_parquet(out / f"miniboone-{part}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=Path, help="a clone of gmancino/DEEPSTORM")
    parser.add_argument("out", type=Path, help="the folder that DSTORM_DATA names")
    arguments = parser.parse_args()
    starts = arguments.clone / "init_weights"
    out = arguments.out
    try:
        convert_starts(starts / "mnist", out / "mnist-starts", (1, 3, 5, 7, 9), layers=8)
        convert_starts(starts / "miniboone", out / "miniboone-starts", range(1, 11), layers=4)
        convert_miniboone(arguments.clone / "data/miniboone", out)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing: check out commit ecfceb5 of gmancino/DEEPSTORM")
    print(f"Wrote the initial weights and the MiniBooNE tables to {out}")


if __name__ == "__main__":
    main()
