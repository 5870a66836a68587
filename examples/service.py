"""A service for the guide "Bring a service's memory down": `service.py PORT` serves, and `service.py PORT load` calls it.

Each request joins thousands of pieces, and keeps a few of them for later. Those pin the heap around them.
"""

import hashlib
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ADDRESS = ("127.0.0.1", int(sys.argv[1]))
recent: list[bytes] = []


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        pieces = [b"x" * (1000 + index * 37 % 9000) for index in range(6000)]
        digest = hashlib.sha256()
        for piece in pieces:
            digest.update(piece)
        recent.extend(pieces[999::1000])
        del recent[:-200]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(digest.digest())

    def log_message(self, *_: object) -> None:
        pass


def fetch(_: int) -> bytes:
    connection = HTTPConnection(*ADDRESS)
    connection.request("GET", "/")
    return connection.getresponse().read()


if sys.argv[2:] == ["load"]:
    with ThreadPoolExecutor(4) as pool:
        print(len(list(pool.map(fetch, range(16)))), "requests")
else:
    ThreadingHTTPServer(ADDRESS, Handler).serve_forever()
