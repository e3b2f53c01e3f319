"""A fake ntfy server that listens on the address in its first argument, and prints each message."""

import sys
from http.server import BaseHTTPRequestHandler
from socketserver import TCPServer


class PrintingHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers["Content-Length"])).decode(), flush=True)
        self.send_response(200)
        self.end_headers()


if __name__ == "__main__":
    TCPServer((sys.argv[1], 80), PrintingHandler).serve_forever()
