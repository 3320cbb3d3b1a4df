"""Train a narrow network on scikit-learn's digits from 20 starts: `python -m examples.multistart`.

With three hidden units, where SGD ends depends on where it starts. raybo has a fifth of the
iterations that all starts would take, and gives them to the likeliest winners. Ctrl-C stops it,
and the same command goes on from there.
"""

import argparse
from functools import partial

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import raybo


def init(_rng: np.random.Generator) -> nn.Module:
    return nn.Sequential(nn.Linear(64, 3), nn.Tanh(), nn.Linear(3, 10))


def loss(pixels: Tensor, labels: Tensor, network: nn.Module, rng: np.random.Generator) -> Tensor:
    batch = torch.from_numpy(rng.integers(len(labels), size=64))
    penalty = sum(weights.square().sum() for weights in network.parameters())
    return cross_entropy(network(pixels[batch]), labels[batch]) + 5e-4 * penalty


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--storage", default="runs/multistart", help="a folder or s3:// address")
    parser.add_argument("--budget", type=int, default=8000, help="iterations over all starts")
    parser.add_argument("--workers", type=int, help="starts at once on Ray, or 0 for no Ray")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    images, digits = load_digits(return_X_y=True)
    pixels, labels = torch.tensor((images - images.mean(0)) / 8).float(), torch.tensor(digits)
    result = raybo.multistart(
        partial(loss, pixels, labels),
        init,
        learning_rate=lambda n: 1 / (1 + n / 100),
        starts=20,
        iterations=2000,
        budget=args.budget,
        workers=args.workers,
        storage=args.storage,
        seed=args.seed,
    )

    print("start  iterations   loss")
    for start in sorted(result.starts, key=lambda start: -start.iterations):
        if start.value is not None:
            print(f"{start.id:5}  {start.iterations:10}  {start.value:.3f}")
    if result.best is not None and result.parameters is not None:
        right = (result.parameters(pixels).argmax(1) == labels).float().mean()
        print(f"Start {result.best.id} is best, and fits {right:.1%} of the digits.")


if __name__ == "__main__":
    main()
