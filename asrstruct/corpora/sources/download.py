"""Public copies of corpora, fetched once for each user."""

from __future__ import annotations

import hashlib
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

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_folder
from asrstruct.io.locks import locked

log = logging.getLogger(__name__)

GITHUB = "https://github.com"
OPENSLR = "https://www.openslr.org"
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

    @property
    def folder(self) -> str:
        return f"{self.repository.split('/')[-1]}-{self.commit[:12]}"


@dataclass(frozen=True)
class OpenSlrFile:
    """A file of one of OpenSLR's numbered resources. Only a ``.tar.gz`` is unpacked."""

    resource: int
    name: str
    md5: str

    @property
    def url(self) -> str:
        return f"{OPENSLR}/resources/{self.resource}/{self.name}"

    @property
    def folder(self) -> str:
        return f"openslr-{self.resource}-{self.name.partition('.')[0]}-{self.md5[:12]}"


def user_cache() -> Path:
    """``$XDG_CACHE_HOME/asrstruct``, by default ``~/.cache/asrstruct``."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "asrstruct"


def fetch(archive: Archive | OpenSlrFile, root_holds: str) -> Path:
    """The folder with the archive's files, which is downloaded unless it is already there.

    ``root_holds`` tells the user what to give as ``corpus.root`` should the download fail.
    """
    folder = user_cache() / archive.folder
    if folder.is_dir():
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with locked(Path(f"{folder}.lock")):
            if not folder.is_dir():
                log.info("Downloading %s to %s", archive.url, folder)
                _download(archive, folder)
    except _FAILURES as error:
        raise InputError(
            f"{archive.url}: could not be downloaded to {folder} ({error}). Try again, or "
            f"pass corpus.root=DIR, where DIR holds {root_holds}"
        ) from error
    return folder


def _download(archive: Archive | OpenSlrFile, folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder.parent) as packed:
        with urllib.request.urlopen(archive.url, timeout=_TIMEOUT_SECONDS) as response:
            shutil.copyfileobj(response, packed)
            # Reading in blocks takes a dropped connection for the end of the body.
            if response.length:
                raise EOFError(f"the connection closed {response.length} bytes early")
        if isinstance(archive, OpenSlrFile) and (found := _md5(packed)) != archive.md5:
            raise OSError(f"its MD5 sum is {found}, not {archive.md5}")
        packed.seek(0)
        with atomic_folder(folder) as partial:
            if isinstance(archive, Archive) or archive.name.endswith(".tar.gz"):
                _extract(packed, partial)
            else:
                with (partial / archive.name).open("wb") as file:
                    shutil.copyfileobj(packed, file)


def _md5(file: IO[bytes]) -> str:
    total = hashlib.md5(usedforsecurity=False)
    file.seek(0)
    while block := file.read(1 << 20):
        total.update(block)
    return total.hexdigest()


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
