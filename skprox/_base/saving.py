"""Writing a model to a file without ever leaving that file incomplete."""

import contextlib
import os
import shutil
import stat
import uuid
from pathlib import Path
from typing import Any

import joblib

_OWNER_READ_WRITE = stat.S_IRUSR | stat.S_IWUSR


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
    target = _checked_target(path)
    # The draft has the same ending, by which joblib chooses the compression.
    draft = target.with_name(f".skprox-{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        _write_draft(model, draft, target)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    # The move is on the disk once the folder is. Windows and some file systems cannot flush one.
    with contextlib.suppress(OSError):
        _flush(target.parent, os.O_RDONLY)


def _checked_target(path: str | os.PathLike[str]) -> Path:
    """The file that a path leads to, links followed. Raises unless a regular file can go there."""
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
    return target


def _write_draft(model: Any, draft: Path, target: Path) -> None:
    """Write the model to a new file and flush it. It gets the target's permissions, if any."""
    draft.touch(exist_ok=False)
    if target.exists():  # before writing, so that others can never read a private model
        draft.chmod(target.stat().st_mode | _OWNER_READ_WRITE)
    joblib.dump(model, draft)
    _flush(draft, os.O_RDWR)
    if target.exists():
        shutil.copymode(target, draft)


def _flush(path: Path, open_flags: int) -> None:
    """Wait until a file or a folder has been written to the disk."""
    descriptor = os.open(path, open_flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
