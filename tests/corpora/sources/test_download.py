import gzip
import hashlib
import io
import tarfile
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from corpus_trees import librispeech_part, speechocean

from asrstruct.corpora import accented, an4, librispeech, noisy_digits
from asrstruct.corpora.sources import download
from asrstruct.errors import InputError

ARCHIVE = download.Archive("owner/corpus", "0123456789abcdef")


def pack(files, link=None):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        if link:
            member = tarfile.TarInfo(link[0])
            member.type, member.linkname = tarfile.SYMTYPE, link[1]
            archive.addfile(member)
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = self.server.files.get(self.path, self.server.body)
        if body is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(body) + self.server.withheld))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A loopback server in place of GitHub and OpenSLR, and an empty user cache."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.body, server.withheld = [], None, 0
        server.files = {}
        for site in ("GITHUB", "OPENSLR"):
            monkeypatch.setattr(download, site, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"]


def test_an_archive_is_fetched_once(server, tmp_path):
    server.body = pack({"corpus-0123/a b/c.txt": b"hello"})
    folder = download.fetch(ARCHIVE, "it")
    assert folder.parent == tmp_path / "cache/asrstruct"
    assert (folder / "a b/c.txt").read_bytes() == b"hello"
    assert download.fetch(ARCHIVE, "it") == folder
    assert server.requests == ["/owner/corpus/archive/0123456789abcdef.tar.gz"]


@pytest.mark.parametrize("fault", ["absent", "page", "cut", "dropped", "empty", "up", "absolute"])
def test_a_failed_download_leaves_nothing_and_can_be_retried(server, tmp_path, fault):
    good = pack({"top/a": b"a", "top/b": bytes(range(256))})
    server.withheld = 10 if fault == "dropped" else 0
    server.body = {
        "absent": None,
        "page": b"<html>Sign in</html>",
        "cut": good[: len(good) // 2],
        "dropped": good,
        "empty": pack({}),
        "up": pack({"top/a": b"a", "top/../../outside": b"x"}),
        "absolute": pack({str(tmp_path / "outside"): b"x"}),
    }[fault]
    with pytest.raises(InputError, match=r"corpus\.root=DIR, where DIR holds the corpus"):
        download.fetch(ARCHIVE, "the corpus")
    assert files_in(tmp_path) == []
    server.body, server.withheld = good, 0
    assert len(files_in(download.fetch(ARCHIVE, "the corpus"))) == 2


def test_links_are_not_made(server, tmp_path):
    server.body = pack({"top/link/file": b"x"}, link=("top/link", str(tmp_path)))
    folder = download.fetch(ARCHIVE, "it")
    assert not (folder / "link").is_symlink() and not (tmp_path / "file").exists()


@pytest.mark.parametrize(
    ("corpus", "archives"),
    [(an4, [an4.ARCHIVE]), (noisy_digits, [noisy_digits.FSDD, noisy_digits.ESC10])],
)
def test_without_a_root_a_corpus_looks_in_its_download(server, tmp_path, corpus, archives):
    server.body = pack({"top/README.md": b"no corpus here"})
    with pytest.raises(InputError, match=r"found README\.md"):
        corpus.prepare(tmp_path)
    assert server.requests == [f"/{a.repository}/archive/{a.commit}.tar.gz" for a in archives]


def test_a_file_with_another_checksum_is_refused(server, tmp_path):
    server.body = pack({"LibriSpeech/README.TXT": b"not the published file"})
    with pytest.raises(InputError, match=r"train-clean-5\.tar\.gz: .* MD5 sum is"):
        librispeech.prepare(tmp_path)
    assert files_in(tmp_path) == []


def test_mini_librispeech_comes_with_its_lexicon_and_trigram(server, tmp_path, monkeypatch):
    def served(file, body):
        server.files[f"/resources/{file.resource}/{file.name}"] = body
        return replace(file, md5=hashlib.md5(body).hexdigest())

    def packed(file, speakers):
        part = librispeech_part(tmp_path / "LibriSpeech", file.name.partition(".")[0], speakers)
        files = {str(path.relative_to(tmp_path)): path.read_bytes() for path in files_in(part)}
        return served(file, pack(files))

    arpa = b"\\data\\\nngram 1=2\n\\1-grams:\n-1 YES\n-1 </s>\n\\end\\\n"
    mini = [*map(packed, librispeech.MINI, (range(4), [7, 8]))]
    monkeypatch.setattr(librispeech, "MINI", mini)
    monkeypatch.setattr(librispeech, "LEXICON", served(librispeech.LEXICON, b"YES  Y EH1 S\n"))
    monkeypatch.setattr(librispeech, "TRIGRAM", served(librispeech.TRIGRAM, gzip.compress(arpa)))
    for _ in range(2):
        corpus = librispeech.prepare(tmp_path)
    assert server.requests == [*server.files]
    assert (len(corpus.train), len(corpus.dev), len(corpus.test["dev-clean-2"])) == (6, 2, 4)
    assert corpus.lexicon.pronunciations("yes") == [("Y", "EH", "S")]
    assert corpus.lm.words == ["YES"]


def test_speechocean_is_downloaded_and_read(server, tmp_path, monkeypatch):
    files = speechocean(tmp_path / "tree/speechocean762").rglob("*")
    body = pack(
        {str(f.relative_to(tmp_path / "tree")): f.read_bytes() for f in files if f.is_file()}
    )
    server.files["/resources/101/speechocean762.tar.gz"] = body
    with pytest.raises(InputError, match=r"MD5 sum.*corpus\.root=DIR"):
        accented.prepare(tmp_path)
    own = replace(accented.ARCHIVE, md5=hashlib.md5(body).hexdigest())
    monkeypatch.setattr(accented, "ARCHIVE", own)
    assert len(accented.prepare(tmp_path).test["test"]) == 4
