"""Downloading, from a server that each test starts on the loopback interface."""

import io
import sys
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import fta_files as files
import pytest
from fta_files import refusal
from pandas.testing import assert_frame_equal

from dyadic_dml.exceptions import SpecificationError
from dyadic_dml.replication._fta_data import load_fta

pooch = pytest.importorskip("pooch")


def release():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("Countries.csv", "iso3\nAAA\n")
        archive.writestr("Gravity.csv", files.later_edition(2022).to_csv(index=False))
    return buffer.getvalue()


RELEASE = release()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        status, length, body = self.server.reply
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        """Keep the tests' output quiet."""


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.reply = 0, (200, len(RELEASE), RELEASE)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def options(server, tmp_path):
    url = f"http://127.0.0.1:{server.server_port}/Gravity.zip"
    return {"download": True, "url": url, "cache": tmp_path / "cache"}


def test_the_release_is_downloaded_once(server, options):
    first, second = load_fta(**options), load_fta(**options)
    (cached,) = options["cache"].iterdir()
    assert server.requests == 1 and cached.read_bytes() == RELEASE
    assert first.source == second.source
    assert_frame_equal(first.frame, load_fta(cached).frame)


def test_each_address_has_its_own_file_in_the_default_cache(options, tmp_path, monkeypatch):
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / project)
    for query in ("", "?edition=2"):
        load_fta(download=True, url=options["url"] + query)
    assert len(list((tmp_path / "dyadic_dml").iterdir())) == 2


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ((404, 0, b""), "404"),
        ((200, len(RELEASE), RELEASE[:5000]), "download"),
        ((200, None, RELEASE[:5000]), "cut short"),
        ((200, None, b"<html>Please sign in</html>"), "is a web page"),
    ],
    ids=["not found", "connection lost", "cut with no length", "web page"],
)
def test_a_failed_download_leaves_nothing_behind(server, options, reply, words):
    good, server.reply = server.reply, reply
    assert words in refusal(**options)
    assert list(options["cache"].iterdir()) == []
    server.reply = good
    assert len(load_fta(**options).frame) == 28


def test_a_wrong_year_does_not_cost_the_download(server, options):
    assert "`baseline_year` from" in refusal(baseline_year=1950, **options)
    load_fta(**options)
    assert server.requests == 1


def test_a_damaged_cached_file_is_named(options):
    load_fta(**options)
    (cached,) = options["cache"].iterdir()
    cached.write_bytes(RELEASE[:100])
    assert f"delete {str(cached)!r}" in refusal(**options)


def test_download_errors_name_the_remedy(server, options, monkeypatch):
    options["cache"].touch()
    assert "Choose another with `cache`" in refusal(**options)
    assert "as `path`" in refusal(download=True, url="gravity.zip", kind=SpecificationError)
    monkeypatch.setitem(sys.modules, "pooch", None)
    assert "dyadic_dml[data]" in refusal(**options)
    assert server.requests == 0
