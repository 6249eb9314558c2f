import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

import popl_jax as pj
from popl_jax._io.formats import datasets

PORT = " 2\n .01 .1\n .02 .2\n 1 1 1.0\n 1 2 -.5\n 2 2 1.0\n"
INDTRACK = "2\n3\n 9 9 9 9 10 11\n 11 22 5 5\n 4 4\n"


def load(tmp_path, text):
    (path := tmp_path / "file.txt").write_text(text)
    return pj.load(path)


def test_port_and_indtrack(tmp_path):
    np.testing.assert_allclose(load(tmp_path, PORT).cov, [[0.01, -0.01], [-0.01, 0.04]])
    np.testing.assert_allclose(load(tmp_path, INDTRACK).mean, [1.1 / 3, -0.2 / 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PORT[:-9], "truncated.*line 5"),
        (PORT + " 3\n", "too long"),
        (PORT.replace("1 2 -.5", "1 3 -.5"), "Line 5.*1 to 2"),
        (PORT.replace("1 2 -.5", "1 1 1.0"), "Line 5.*before"),
        (PORT.replace("-.5", "-1.5"), "Line 5.*outside"),
        (PORT.replace("2 2 1.0", "2 2 0.1"), "Line 6.*itself"),
        (PORT.replace(" .2\n", " -.2\n"), "Line 3.*negative"),
        (PORT.replace("-.5", "x"), "Line 5: 'x'"),
        (PORT.replace(" 2\n", " 99999999999\n", 1), "limit is 10,000"),
        (INDTRACK[:-3], "truncated"),
        (INDTRACK.replace("3\n", "99999999999\n", 1), "limits"),
        (INDTRACK.replace("22", "-1"), "Line 4, asset1: -1 is not a positive"),
    ],
)
def test_damage_is_named(tmp_path, text, message):
    with pytest.raises(pj.InputError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "n"), [(f"port{i}", n) for i, n in enumerate((31, 85, 89, 98, 225), 1)]
)
def test_names_resolve_in_the_data_folder(orlib, name, n):
    orlib(name)
    assert len(pj.load(name)) == n


@pytest.fixture
def mirror(monkeypatch, tmp_path):
    """A server on loopback, whose port1 is PORT."""
    state = SimpleNamespace(
        body=PORT, requests=0, answer=threading.Event(), cached=tmp_path / "orlib" / "port1.txt"
    )
    state.answer.set()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            if state.answer.wait(2):
                self.send_response(200 if self.path == "/port1.txt" else 404)
                self.end_headers()
                self.wfile.write(state.body.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("POPL_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("POPL_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("POPL_DATA_DIR", raising=False)
        monkeypatch.setitem(datasets._CHECKSUMS, "port1", datasets._checksum(PORT))
        yield state
        server.shutdown()


def test_a_download_is_kept_and_a_damaged_copy_replaced(mirror):
    mirror.body = PORT.replace("\n", "  \r\n").replace(".01", "0.010")
    assert len(pj.load("port1")) == len(pj.load("port1")) == 2
    assert mirror.requests == 1
    mirror.cached.write_text(PORT[:-9])
    assert len(pj.load("port1")) == 2
    assert mirror.requests == 2


@pytest.mark.parametrize("body", [PORT.replace("-.5", "-.4"), PORT[:-9], "<html>Log in</html>"])
def test_a_wrong_download_is_not_kept(mirror, body):
    mirror.body = body
    with pytest.raises(pj.InputError, match="checksum"):
        pj.load("port1")
    assert not mirror.cached.parent.exists()


def test_a_failed_download_says_where_to_put_the_file(mirror, monkeypatch):
    with pytest.raises(pj.InputError, match=r"404.*orlib.port2\.txt.*POPL_DATA_DIR"):
        pj.load("port2")
    mirror.answer.clear()
    monkeypatch.setattr(datasets, "_TIMEOUT", 0.05)
    with pytest.raises(pj.InputError, match="timed out"):
        pj.load("port1")
