"""Benchmark data, rebuilt from Debian packages and one public model.

    apt-get install --no-install-recommends dataset-fashion-mnist wordnet-base \\
        mate-backgrounds plasma-workspace-wallpapers
    python examples/benchmarks/datasets.py fashion minilm sift hubs

Each set is built on first use and cached under ``$SKPROX_DATA`` (by default
``~/.cache/skprox-data``) as ``NAME.npz``.
"""

import argparse
import gzip
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

CACHE = Path(os.environ.get("SKPROX_DATA", Path.home() / ".cache" / "skprox-data"))
N_QUERIES = 10_000

Split = tuple[np.ndarray, np.ndarray]


class Dataset(NamedTuple):
    """Float32 rows to fit and to query, and the ids of each query's 100 exact neighbours."""

    train: np.ndarray
    test: np.ndarray
    neighbors: np.ndarray

    def head(self, n_queries: int | None) -> "Dataset":
        """Return the same set with only its first queries, or all of them for None."""
        return Dataset(self.train, self.test[:n_queries], self.neighbors[:n_queries])


class MissingDataError(FileNotFoundError):
    """A Debian package that a data set is built from is not installed."""


def require(paths: dict[str, str]) -> list[Path]:
    """Return the paths in ``{Debian package: path}``, or say how to install the missing ones."""
    missing = {package: path for package, path in paths.items() if not Path(path).exists()}
    if missing:
        raise MissingDataError(
            f"Cannot find {', '.join(missing.values())}. On Debian or Ubuntu, run:\n"
            f"    apt-get install --no-install-recommends {' '.join(missing)}"
        )
    return [Path(path) for path in paths.values()]


def fashion_files(kind: str, header: int) -> list[np.ndarray]:
    """Return the bytes of the training file of this kind, and of the test file."""
    (folder,) = require({"dataset-fashion-mnist": "/usr/share/datasets/fashion-mnist"})
    packed = ((folder / f"{part}-{kind}-ubyte.gz").read_bytes() for part in ("train", "t10k"))
    return [np.frombuffer(gzip.decompress(data), np.uint8, offset=header) for data in packed]


def fashion() -> Split:
    """Fashion-MNIST (Zalando Research): 60,000 x 784 pixels."""
    train, test = fashion_files("images-idx3", 16)
    return train.reshape(-1, 784), test.reshape(-1, 784)


def fashion_labels() -> Split:
    """The class of each of those images, as Zalando Research gives it."""
    train, test = fashion_files("labels-idx1", 8)
    return train, test


def sift() -> Split:
    """SIFT descriptors of desktop photographs: about 990,000 x 128. This is not ANN_SIFT1M."""
    roots = require(
        {
            "mate-backgrounds": "/usr/share/backgrounds/mate",
            "plasma-workspace-wallpapers": "/usr/share/wallpapers",
        }
    )
    import cv2

    photos = sorted({path.resolve() for root in roots for path in root.rglob("*.jpg")})
    largest = {}  # A picture ships in several sizes, and duplicates would make search easy.
    for path in sorted(photos, key=lambda path: path.stat().st_size):
        in_theme = "wallpapers" in path.parts
        largest[path.parts[4] if in_theme else path.stem.split("_")[0]] = path
    detector = cv2.SIFT_create(nfeatures=80_000, contrastThreshold=0.004)
    found = []
    for path in sorted(largest.values()):
        image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)[:2400, :3840]
        descriptors = detector.detectAndCompute(image, None)[1]
        if descriptors is not None:
            found.append(descriptors.astype(np.uint8))
    rows = np.random.default_rng(0).permutation(np.unique(np.vstack(found), axis=0))
    return rows[N_QUERIES : N_QUERIES + 1_000_000], rows[:N_QUERIES]


def glosses() -> list[str]:
    """The 117,659 definitions of WordNet 3.0 (Princeton University), shuffled."""
    (folder,) = require({"wordnet-base": "/usr/share/wordnet"})
    texts = [
        line.partition("| ")[2].partition('; "')[0].strip()
        for part in ("adj", "adv", "noun", "verb")
        for line in (folder / f"data.{part}").read_text().splitlines()
        if not line.startswith(" ")
    ]
    return [texts[i] for i in np.random.default_rng(0).permutation(len(texts))]


def embedded(texts: list[str]) -> np.ndarray:
    """Return the all-MiniLM-L6-v2 embeddings of these texts, at unit length."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    repo = "Xenova/all-MiniLM-L6-v2"
    tokenizer = Tokenizer.from_file(hf_hub_download(repo, "tokenizer.json"))
    tokenizer.enable_padding()
    model = onnxruntime.InferenceSession(hf_hub_download(repo, "onnx/model.onnx"))
    lengths = [sum(tokenizer.encode(text).attention_mask) for text in texts]
    rows = np.empty((len(texts), 384), np.float32)
    # Batches of texts of equal length waste no work on padding.
    for batch in np.array_split(np.argsort(lengths), len(texts) // 64):
        tokens = tokenizer.encode_batch([texts[i] for i in batch])
        ids = np.array([token.ids for token in tokens])
        mask = np.array([token.attention_mask for token in tokens])
        feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        rows[batch] = (model.run(None, feed)[0] * mask[..., None]).sum(axis=1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def minilm() -> Split:
    """Embeddings of the WordNet definitions: 107,659 x 384.

    Rows have unit length, so cosine and Euclidean distance rank them alike.
    """
    rows = embedded(glosses())
    return rows[N_QUERIES:], rows[:N_QUERIES]


def headwords(count: int = 2000) -> np.ndarray:
    """Embeddings of WordNet's nouns, which are to minilm's rows as questions are to documents."""
    path = CACHE / f"words{count}.npy"
    if not path.exists():
        (index,) = require({"wordnet-base": "/usr/share/wordnet/index.noun"})
        lines = index.read_text().splitlines()
        nouns = [line.split()[0].replace("_", " ") for line in lines if not line.startswith(" ")]
        chosen = np.random.default_rng(0).choice(nouns, count, replace=False)
        np.save(path, embedded(chosen.tolist()))
    return np.load(path)


def hubs() -> Split:
    """minilm made to behave like unnormalised embeddings, with hubs and exact duplicates."""
    train, test, _ = load("minilm")
    rows = np.vstack([test, train])
    rng = np.random.default_rng(0)
    offset = rng.normal(size=rows.shape[1])
    rows += 0.5 * offset / np.linalg.norm(offset)
    # Short rows lie near the origin, and so are among the neighbours of very many queries.
    rows *= rng.lognormal(sigma=0.25, size=(len(rows), 1))
    # One row in twenty becomes a copy; a few originals get hundreds of copies, most get several.
    copies = rng.choice(len(rows), len(rows) // 20, replace=False)
    popularity = 1 / np.arange(1, 501)
    originals = rng.choice(len(rows), len(popularity), replace=False)
    rows[copies] = rows[rng.choice(originals, len(copies), p=popularity / popularity.sum())]
    return rows[len(test) :], rows[: len(test)]


def uneven() -> Split:
    """minilm with rows of log-normal lengths, and the headwords as queries from another source."""
    train = load("minilm").train
    lengths = np.random.default_rng(0).lognormal(sigma=0.25, size=(len(train), 1))
    return (train * lengths).astype(np.float32), headwords()


BUILDERS = {build.__name__: build for build in (fashion, minilm, sift, hubs)}


def in_subspace(n_rows: int, n_queries: int, n_latent: int = 8, width: int = 128) -> Split:
    """Standard normal rows and queries of few dimensions, mixed at random into many columns."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((n_latent, width), np.float32)
    data = rng.standard_normal((n_queries + n_rows, n_latent), np.float32) @ mixing
    return data[n_queries:], data[:n_queries]


def exact_neighbors(train: np.ndarray, test: np.ndarray, k: int = 100) -> np.ndarray:
    """Return the ids of each test row's ``k`` nearest training rows, nearest first."""
    mean = train.mean(axis=0)  # Centring keeps float32 products accurate.
    train, test = train - mean, test - mean
    half_norms = 0.5 * np.einsum("ij,ij->i", train, train)
    ids = np.empty((len(test), k), np.int32)
    for start in range(0, len(test), 200):
        for row, scores in enumerate(half_norms - test[start : start + 200] @ train.T, start):
            # The k-th score of a prefix bounds the true one, and is far cheaper to find.
            near = np.flatnonzero(scores <= np.partition(scores[:50_000], k)[k])
            ids[row] = near[np.argsort(scores[near], kind="stable")[:k]]
    return ids


def load(name: str) -> Dataset:
    """Return a data set, building and caching it on first use."""
    path = CACHE / f"{name}.npz"
    if not path.exists():
        print(f"Building {name} in {CACHE}", flush=True)
        train, test = (np.ascontiguousarray(rows, np.float32) for rows in BUILDERS[name]())
        CACHE.mkdir(parents=True, exist_ok=True)
        # An interrupted build must not leave a truncated file under the final name.
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, train=train, test=test, neighbors=exact_neighbors(train, test))
        partial.replace(path)
    with np.load(path) as file:
        return Dataset(file["train"], file["test"], file["neighbors"])


def tangents() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return fashion as anchors, directions and queries. Along its line, an image shifts."""
    train, test, _ = load("fashion")
    return train, np.gradient(train.reshape(-1, 28, 28), axis=2).reshape(-1, 784), test


def pairs() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return anchors, directions and queries of lines through random pairs of minilm rows."""
    train, test, _ = load("minilm")
    first, second = np.random.default_rng(0).integers(len(train), size=(2, len(train)))
    return train[first], train[second] - train[first], test


def outlines() -> Split:
    """Return fashion as series: how far each silhouette reaches at each of 128 angles."""
    path = CACHE / "outlines128.npy"
    if not path.exists():
        angles, radii = np.linspace(0, 2 * np.pi, 128, endpoint=False), np.arange(0, 19, 0.5)
        rays = 13.5 + np.multiply.outer([np.sin(angles), np.cos(angles)], radii)
        images = np.vstack(load("fashion")[:2]).reshape(-1, 28, 28)
        inks = (map_coordinates(image, rays, order=1) for image in images)
        np.save(path, [0.5 * np.minimum(ink / 32, 1).sum(axis=1, dtype=float) for ink in inks])
    series = np.load(path)
    return series[:-N_QUERIES], series[-N_QUERIES:]


def recalls(data: Dataset, found: np.ndarray) -> np.ndarray:
    """Return, per query, the share of ``found`` ids as near as the true k-th neighbour.

    Ties count. Repeated ids count once, and the padding that some peers return never does.
    """
    k = found.shape[1]
    hits = np.empty(len(found))
    for row, ids in enumerate(found):
        query = data.test[row]
        limit = np.linalg.norm(data.train[data.neighbors[row, k - 1]] - query) * (1 + 1e-5)
        rows = data.train[np.unique(ids[(ids >= 0) & (ids < len(data.train))])]
        hits[row] = np.count_nonzero(np.linalg.norm(rows - query, axis=1) <= limit)
    return hits / k


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build and cache benchmark data.")
    parser.add_argument("names", nargs="+", choices=BUILDERS)
    for name in parser.parse_args().names:
        print(name, *(array.shape for array in load(name)), flush=True)
