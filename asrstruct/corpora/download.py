"""Public copies of corpora, fetched once for each user."""

from __future__ import annotations

import http.client
import logging
import os
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from filelock import FileLock

from asrstruct.errors import InputError
from asrstruct.formats.atomic import atomic_folder

log = logging.getLogger(__name__)

GITHUB = "https://github.com"
_TIMEOUT_SECONDS = 60
_FAILURES = (OSError, EOFError, http.client.HTTPException, tarfile.TarError, zlib.error)


@dataclass(frozen=True)
class Archive:
    """A GitHub repository (``owner/name``) at one commit."""

    repository: str
    commit: str

    @property
    def url(self) -> str:
        return f"{GITHUB}/{self.repository}/archive/{self.commit}.tar.gz"


def user_cache() -> Path:
    """``$XDG_CACHE_HOME/asrstruct``, by default ``~/.cache/asrstruct``."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "asrstruct"


def fetch(archive: Archive, root_holds: str) -> Path:
    """The folder with the archive's files, which is downloaded unless it is already there.

    ``root_holds`` tells the user what to give as ``corpus.root`` should the download fail.
    """
    folder = user_cache() / f"{archive.repository.split('/')[-1]}-{archive.commit[:12]}"
    if folder.is_dir():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            if not folder.is_dir():
                log.info("Downloading %s to %s", archive.url, folder)
                _download(archive.url, folder)
    except _FAILURES as error:
        raise InputError(
            f"{archive.url}: could not be downloaded to {folder} ({error}). Try again, or "
            f"pass corpus.root=DIR, where DIR holds {root_holds}"
        ) from error
    return folder


def _download(url: str, folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder.parent) as packed:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            shutil.copyfileobj(response, packed)
            # Reading in blocks takes a dropped connection for the end of the body.
            if response.length:
                raise EOFError(f"the connection closed {response.length} bytes early")
        packed.seek(0)
        with atomic_folder(folder) as partial:
            _extract(packed, partial)


def _extract(packed: IO[bytes], target: Path) -> None:
    """Unpack the regular files below the archive's top folder. Links and devices are left out."""
    with tarfile.open(fileobj=packed, mode="r:gz") as archive:
        for member in archive:
            name = PurePosixPath(member.name)
            path = target.joinpath(*name.parts[1:])
            if name.is_absolute() or not path.resolve().is_relative_to(target.resolve()):
                raise tarfile.TarError(f"'{member.name}' would be written outside the folder")
            content = archive.extractfile(member) if member.isfile() else None
            if content is not None and len(name.parts) > 1:
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    shutil.copyfileobj(content, file)
    if not any(target.iterdir()):
        raise tarfile.TarError("the archive holds no files")
