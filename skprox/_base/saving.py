"""Writing a model to a file without ever leaving that file incomplete."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import joblib


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Save a model as a joblib file, replacing any file at that path in one step.

    The file is written beside the path, flushed to the disk and then moved onto it. So a failure
    leaves the old file whole, and a model that is memory-mapped from the old file goes on working.
    :func:`joblib.dump` promises neither, as it first empties the file.

    Parameters
    ----------
    model : object
        An estimator, a pipeline, or anything else that joblib can save.
    path : str or path-like
        The file. As with joblib, an ending such as ``.gz`` compresses it, and it then cannot be
        mapped. A symbolic link is followed, and an existing file's permissions are kept.

    Examples
    --------
    >>> import joblib, pathlib, tempfile
    >>> import skprox
    >>> model = skprox.SlackProjectionNeighbors(1).fit([[0.0], [5.0]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     skprox.save(model, pathlib.Path(folder, "model.joblib"))
    ...     joblib.load(pathlib.Path(folder, "model.joblib")).kneighbors([[4.0]])
    (array([[1.]]), array([[1]]))
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a str or a path. Got {type(path).__name__}. The order is "
            "save(model, path); to write to an open file, use joblib.dump."
        )
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else ValueError
        raise error(f"Cannot save to {path}, which is no regular file. Name a file.")
    # joblib chooses the compression by the ending.
    draft = target.with_name(f".skprox-{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        draft.touch(exist_ok=False)
        if target.exists():  # before writing, so that a private model is never readable
            draft.chmod(target.stat().st_mode | 0o600)
        joblib.dump(model, draft)
        _flush(draft, os.O_RDWR)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows and some file systems cannot flush a folder
        _flush(target.parent, os.O_RDONLY)


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
