"""Readers of the files that MNIST, CIFAR-10 and SVHN come in. A bad file is a ValueError."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Labelled = tuple[NDArray[np.uint8], NDArray[np.int64]]
"""Pixels [count, channels, height, width], and labels [count] from 0 to 9."""


def find(folder: Path, *names: str) -> Path:
    """The first of `names` that is in `folder`."""
    for name in names:
        if (folder / name).is_file():
            return folder / name
    raise ValueError(f"{folder}: expected a folder with {' or '.join(names)} in it")


def read_idx(path: Path, rank: int) -> NDArray[np.uint8]:
    """An array of bytes, after a header of its type, rank and big-endian sizes."""
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: is not a whole gzip file: {error}") from error
    if content[:4] != bytes([0, 0, 8, rank]):
        raise ValueError(f"{path}: expected an IDX file of bytes in {rank} dimensions")
    header = 4 + 4 * rank
    shape = [int.from_bytes(content[at : at + 4]) for at in range(4, header, 4)]
    if len(content) != header + math.prod(shape):
        raise ValueError(f"{path}: expected {header + math.prod(shape)} bytes, got {len(content)}")
    return np.frombuffer(content, np.uint8, offset=header).reshape(shape)


def read_idx_pair(images: Path, labels: Path) -> Labelled:
    return _checked(labels, read_idx(images, 3)[:, None], read_idx(labels, 1))


def read_cifar(path: Path) -> Labelled:
    """Records of a label byte and three planes of 32 x 32 bytes."""
    content, record = np.fromfile(path, np.uint8), 1 + 3 * 32 * 32
    if len(content) % record:
        raise ValueError(f"{path}: expected records of {record} bytes, got {len(content)} bytes")
    rows = content.reshape(-1, record)
    return _checked(path, rows[:, 1:].reshape(-1, 3, 32, 32), rows[:, 0])


def read_svhn(path: Path) -> Labelled:
    """A MATLAB file of X [32, 32, 3, count] and y [count, 1], in which the digit 0 is 10."""
    from scipy.io import loadmat

    try:
        content = loadmat(path)
        pixels, labels = content["X"], content["y"].ravel()
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(f"{path}: expected a MATLAB file with X and y: {error!r}") from error
    if pixels.shape[:-1] != (32, 32, 3) or pixels.dtype != np.uint8:
        raise ValueError(
            f"{path}: expected X as bytes of shape (32, 32, 3, count), "
            f"got {pixels.dtype} of shape {pixels.shape}"
        )
    return _checked(path, pixels.transpose(3, 2, 0, 1), np.where(labels == 10, 0, labels))


def _checked(path: Path, pixels: NDArray[np.uint8], labels: NDArray[np.uint8]) -> Labelled:
    if not len(pixels) or len(pixels) != len(labels):
        raise ValueError(f"{path}: has {len(labels)} labels for {len(pixels)} images")
    if labels.min() < 0 or labels.max() > 9:
        raise ValueError(f"{path}: expected ten classes, got {labels.min()} to {labels.max()}")
    return np.ascontiguousarray(pixels), labels.astype(np.int64)
