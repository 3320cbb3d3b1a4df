"""Tune a classifier of scikit-learn's digits with hypergradients (Wu et al. 2017, section 4.2).

    python -m examples.hypergradients logistic
    python -m examples.hypergradients mlp

Every step of SGD stays in autograd's graph, so one backward pass gives the validation loss's
derivatives in the learning rate and the L2 penalty (Maclaurin et al. 2015). The batch size, the
epochs and the hidden units are tuned without derivatives. Memory grows with the steps.
"""

import argparse
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import raybo
from examples.datasets import Dataset, Images, digits

SMOOTH = {"lr": raybo.Float(1e-3, 1, log=True), "l2": raybo.Float(1e-6, 1, log=True)}


def make_space(model: str, epochs: int) -> dict[str, Any]:
    space = {"batch_size": raybo.Int(32, 512, log=True), "epochs": raybo.Int(1, epochs), **SMOOTH}
    return space | {"units": raybo.Int(16, 64, log=True)} if model == "mlp" else space


def tensors(images: Images, data: Dataset) -> tuple[Tensor, Tensor]:
    pixels = torch.tensor((images.pixels - data.mean) / data.std)
    return pixels.flatten(1), torch.tensor(images.labels)


def logits(layers: list[Tensor], x: Tensor) -> Tensor:
    """Each layer's last row is its bias. With ReLU the loss would jump as `lr` changes."""
    for depth, layer in enumerate(layers):
        x = torch.addmm(layer[-1], x.tanh() if depth else x, layer[:-1])
    return x


def validation_loss(
    config: dict[str, Any], data: Dataset, seed: int
) -> tuple[float, dict[str, float]]:
    lr, l2 = (torch.tensor(config[n], dtype=torch.float64, requires_grad=True) for n in SMOOTH)
    x, labels = tensors(data.train, data)
    random = torch.Generator().manual_seed(seed)
    hidden = [config["units"]] * 2 if "units" in config else []
    layers = [
        (torch.randn(m + 1, n, generator=random, dtype=x.dtype) / m**0.5).requires_grad_()
        for m, n in pairwise([x.shape[1], *hidden, 10])
    ]
    for _epoch in range(config["epochs"]):
        for batch in torch.randperm(len(x), generator=random).split(config["batch_size"]):
            loss = cross_entropy(logits(layers, x[batch]), labels[batch])
            slopes = torch.autograd.grad(loss, layers, create_graph=True)
            layers = [w - lr * (g + l2 * w) for w, g in zip(layers, slopes, strict=True)]

    x, labels = tensors(data.validation, data)
    loss = cross_entropy(logits(layers, x), labels)
    by_lr, by_l2 = torch.autograd.grad(loss, [lr, l2])
    return loss.item(), {"lr": by_lr.item(), "l2": by_l2.item()}


def objective(config: dict[str, Any], trial: raybo.RunningTrial) -> tuple[float, dict[str, float]]:
    # With one seed for all trials, the values lie on one function and the derivatives are its own.
    return validation_loss(config, trial.data, seed=0)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", choices=["logistic", "mlp"])
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--epochs", type=int, default=20, help="the most for a trial")
    parser.add_argument("--storage", help="a folder to keep the study in (default: a new one)")
    args = parser.parse_args()
    if args.epochs < 2:
        parser.error(f"--epochs: expected 2 or more, got {args.epochs}")

    result = raybo.minimize(
        objective,
        make_space(args.model, args.epochs),
        gradients=list(SMOOTH),
        max_trials=args.trials,
        data=digits(),
        storage=args.storage,
        seed=0,
    )
    if result.best is None:
        raise SystemExit("No trial finished.")
    print(f"Best configuration: {result.best.config}")
    print(f"Validation loss: {result.best.value:.4f}")


if __name__ == "__main__":
    main()
