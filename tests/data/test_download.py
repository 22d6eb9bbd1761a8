import hashlib
import http.server
import os
import threading

import numpy as np
import pytest

from eegjax.data.datasets import download
from eegjax.errors import DataUnavailableError

CONTENT = np.random.default_rng(0).bytes(200_000)
DIGEST = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(monkeypatch):
    """On loopback. Each request takes the next of `faults`: a status, "cut" or "no ranges"."""
    faults, offsets, waits = [], [], []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            fault = faults.pop(0) if faults else None
            offsets.append(int(self.headers.get("Range", "bytes=0-")[6:-1]))
            first = 0 if fault == "no ranges" else offsets[-1]
            if isinstance(fault, int):
                self.send_error(fault)
                return
            self.send_response(206 if first else 200)
            self.send_header("Content-Length", str(len(CONTENT) - first))
            self.end_headers()
            self.wfile.write(CONTENT[first : first + 2**16] if fault == "cut" else CONTENT[first:])

        def log_message(self, *_):
            pass

    httpd = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=httpd.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    monkeypatch.delenv("EEGJAX_OFFLINE")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download.time, "sleep", waits.append)
    yield [f"http://127.0.0.1:{httpd.server_port}/file"], faults, offsets, waits
    httpd.shutdown()
    httpd.server_close()


@pytest.mark.parametrize(
    ("given", "expected_offsets", "expected_waits"),
    [
        ([503, 429, 502], [0, 0, 0, 0], [0.5, 1, 2]),
        (["cut", "cut"], [0, 2**16, 2**17], [0.5, 0.5]),
        (["cut", "no ranges"], [0, 2**16], [0.5]),
    ],
)
def test_passing_faults_are_waited_out(server, tmp_path, given, expected_offsets, expected_waits):
    urls, faults, offsets, waits = server
    faults += given
    download.fetch(urls, tmp_path / "file", DIGEST)
    assert (offsets, waits) == (expected_offsets, expected_waits)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [CONTENT]


def test_a_later_command_goes_on_from_the_part(server, tmp_path):
    urls, faults, offsets, _ = server
    faults += ["cut", 404]
    with pytest.raises(DataUnavailableError, match="answered 404"):
        download.fetch(urls, tmp_path / "file", DIGEST)
    assert not (tmp_path / "file").exists()
    download.fetch(urls, tmp_path / "file", DIGEST)
    assert offsets == [0, 2**16, 2**16]
    assert (tmp_path / "file").read_bytes() == CONTENT


def test_the_group_can_read_a_download(server, tmp_path):
    usual = os.umask(0o027)
    try:
        download.fetch(server[0], tmp_path / "file", DIGEST)
    finally:
        os.umask(usual)
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o640
