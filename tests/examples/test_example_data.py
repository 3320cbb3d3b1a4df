"""The readers, on small files in each format."""

import gzip
import pickle
import struct

import numpy as np
import pytest
from scipy.io import savemat

from examples import datasets


def make_images(count, *shape):
    """Random images [count, *shape], and labels that can be read back from their first pixel."""
    pixels = np.random.default_rng(count).integers(256, size=(count, *shape), dtype=np.uint8)
    labels = (np.arange(count) % 10).astype(np.uint8)
    pixels.reshape(count, -1)[:, 0] = labels
    return pixels, labels


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write_idx(folder, zipped=False):
    train, test = make_images(20, 1, 9, 8), make_images(10, 1, 9, 8)
    for part, (pixels, labels) in {"train": train, "t10k": test}.items():
        for name, content in {"images-idx3": idx(pixels[:, 0]), "labels-idx1": idx(labels)}.items():
            path = folder / f"{part}-{name}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(content) if zipped else content)
    return train[0], test[0]


def write_cifar(folder):
    train, test = make_images(20, 3, 32, 32), make_images(10, 3, 32, 32)
    records = [bytes([label]) + image.tobytes() for image, label in zip(*train, strict=True)]
    folder = folder / "cifar-10-batches-bin"
    folder.mkdir()
    for batch in range(5):
        (folder / f"data_batch_{batch + 1}.bin").write_bytes(b"".join(records[batch::5]))
    records = [bytes([label]) + image.tobytes() for image, label in zip(*test, strict=True)]
    (folder / "test_batch.bin").write_bytes(b"".join(records))
    return train[0], test[0]


def write_svhn(folder):
    train, test = make_images(20, 3, 32, 32), make_images(10, 3, 32, 32)
    for part, (pixels, labels) in {"train": train, "test": test}.items():
        x = np.stack([np.dstack(list(image)) for image in pixels], axis=-1)
        y = np.array([[label or 10] for label in labels], dtype=np.uint8)
        savemat(folder / f"{part}_32x32.mat", {"X": x, "y": y})
    return train[0], test[0]


@pytest.mark.parametrize(
    ("write", "read"),
    [
        (write_idx, datasets.idx_folder),
        (lambda folder: write_idx(folder, zipped=True), datasets.idx_folder),
        (write_cifar, datasets.cifar10),
        (write_svhn, datasets.svhn),
    ],
    ids=["idx", "idx.gz", "cifar10", "svhn"],
)
def test_every_image_lands_in_one_split_with_its_label(tmp_path, write, read):
    train, test = write(tmp_path)
    data = read(tmp_path)
    np.testing.assert_array_equal(data.test.pixels, test)
    assert (len(data.train), len(data.validation)) == (16, 4)
    both = [*data.train.pixels, *data.validation.pixels]
    assert sorted(image.tobytes() for image in both) == sorted(image.tobytes() for image in train)
    for images in (data.train, data.validation, data.test):
        np.testing.assert_array_equal(images.labels, images.pixels[:, 0, 0, 0])


def test_a_small_share_of_images_sorted_by_label_has_every_class():
    pixels, _ = make_images(5000, 1, 1, 1)
    data = datasets.split(datasets.Images(pixels, np.arange(5000) // 500))
    assert (len(data.train), len(data.validation), len(data.test)) == (3000, 1000, 1000)
    assert set(data.train[:150].labels) == set(range(10))


FORMATS = {
    "idx": (write_idx, datasets.idx_folder, "train-labels-idx1-ubyte"),
    "gz": (lambda f: write_idx(f, zipped=True), datasets.idx_folder, "t10k-images-idx3-ubyte.gz"),
    "cifar": (write_cifar, datasets.cifar10, "cifar-10-batches-bin/data_batch_3.bin"),
    "svhn": (write_svhn, datasets.svhn, "test_32x32.mat"),
}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("damage", ["missing", "empty", "cut short", "a web page"])
def test_a_bad_file_is_named(tmp_path, kind, damage):
    write, read, name = FORMATS[kind]
    write(tmp_path)
    path = tmp_path / name
    contents = {"empty": b"", "cut short": path.read_bytes()[:-20], "a web page": b"<html>" * 99}
    path.unlink()
    if damage in contents:
        path.write_bytes(contents[damage])
    with pytest.raises(ValueError, match=path.name):
        read(tmp_path)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(np.zeros(19), "has 19 labels for 20 images"), (np.arange(20), "expected ten classes")],
)
def test_labels_that_do_not_fit_are_refused(tmp_path, labels, message):
    write_idx(tmp_path)
    (tmp_path / "train-labels-idx1-ubyte").write_bytes(idx(labels.astype(np.uint8)))
    with pytest.raises(ValueError, match=message):
        datasets.idx_folder(tmp_path)


def test_pickled_cifar_is_refused_with_the_name_of_the_other_version(tmp_path):
    (tmp_path / "cifar-10-batches-py").mkdir()
    (tmp_path / "cifar-10-batches-py" / "data_batch_1").write_bytes(pickle.dumps({}))
    with pytest.raises(ValueError, match=r"cifar-10-binary\.tar\.gz"):
        datasets.cifar10(tmp_path)
