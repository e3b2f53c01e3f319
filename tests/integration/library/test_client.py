"""The HTTP behaviour of `chargetwin.Client`, against a mock server."""

import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import pytest

from chargetwin import Client, InputError, ServiceDownError
from service.cli.watch import _follow_stream, _split_lines
from service.client import _find_proxy_url


class MockHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers["Authorization"]))
        self.server.last_headers = self.headers
        self.wfile.write(self.server.raw_response)


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith("CHARGETWIN_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def server():
    """Records the path and Authorization header of each request, and responds with `raw_response`."""
    with HTTPServer(("127.0.0.1", 0), MockHandler) as server:
        server.requests, server.raw_response = [], b"HTTP/1.0 200 OK\r\n\r\n{}"
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_loopback_request_bypasses_the_proxy(server, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", server.url)  # a request sent through a proxy has an absolute URL as its path
    assert Client(server.url, "secret").request_json("/fleet", dict) == {}
    assert server.requests == [("/api/v1/fleet", "Bearer secret")]


def test_proxy_is_selected_by_scheme_and_no_proxy(monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "127.0.0.1:3128")
    monkeypatch.setenv("ALL_PROXY", "socks5://127.0.0.1:1080")
    monkeypatch.setenv("NO_PROXY", "internal.example")
    urls = ("https://twin.example", "http://twin.example", "https://internal.example:8443")
    assert [_find_proxy_url(url) for url in urls] == ["http://127.0.0.1:3128", None, None]


@pytest.mark.parametrize("status", [301, 302, 307])
def test_token_does_not_follow_a_redirect(server, status):
    server.raw_response = b"HTTP/1.0 %d Moved\r\nLocation: /moved\r\n\r\n" % status
    with pytest.raises(InputError, match="redirects to '/moved'"):
        Client(server.url, "secret").fleet()
    assert len(server.requests) == 1


@pytest.mark.parametrize("text", ["a?limit=1", "a#b", "a b", "%2F", "..", "a/../../alerts", "ä\r\n"])
def test_user_text_is_escaped_in_the_path(server, text):
    Client(server.url).request_json(f"/devices/{text}/board", dict)
    ((path, _),) = server.requests
    assert unquote(path) == f"/api/v1/devices/{text}/board"
    assert set("?# \r\n").isdisjoint(path)


@pytest.mark.parametrize(
    ("raw_response", "expected_type", "expected_text"),
    [
        (b'HTTP/1.0 400 Bad\r\n\r\n{"detail": "No such tag."}', InputError, "No such tag"),
        (b"HTTP/1.0 401 Unauthorized\r\n\r\n", InputError, "CHARGETWIN_TOKEN"),
        (b"HTTP/1.0 200 OK\r\n\r\n<html>", InputError, "not a chargetwin service"),
        (b"HTTP/1.0 502 Bad Gateway\r\n\r\n<html>", ServiceDownError, "502 Bad Gateway"),
        (b"HTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\n{", ServiceDownError, "interrupted"),
        (b"", ServiceDownError, "No service answers"),
    ],
)
def test_failed_response_raises_the_matching_error(server, raw_response, expected_type, expected_text):
    server.raw_response = raw_response
    with pytest.raises(InputError, match=expected_text) as error_info:
        Client(server.url).fleet()
    assert error_info.type is expected_type


def test_watch_resumes_an_interrupted_stream_from_the_last_event_id(server, capsys):
    server.raw_response = b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\nid: 7\ndata: {}\n\n"

    def interrupt_after_reconnect(payload):
        assert payload == b"{}"
        if len(server.requests) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _follow_stream(Client(server.url), {}, interrupt_after_reconnect, retry_interval_s=0)
    assert server.last_headers["Last-Event-ID"] == "7"
    assert [line.split()[0] for line in capsys.readouterr().err.splitlines()] == ["Watching", "Lost"]


def test_event_stream_is_split_at_line_feeds_only():
    data_line = "data: a\u2028b".encode()
    assert list(_split_lines([b"id: 1\n" + data_line[:8], data_line[8:] + b"\n\nid: 2"])) == [b"id: 1", data_line, b""]
