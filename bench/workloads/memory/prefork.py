"""A web server that loads its application and then forks its workers, as gunicorn does with --preload.

    prefork.py WORKERS

Each worker listens on a socket of its own, `worker-N` in the current directory, so that all get the same share.
"""

import gzip
import json
import os
import random
import signal
import socketserver
import sys
from http.server import BaseHTTPRequestHandler

PRODUCTS = [{"id": index, "name": f"product {index}", "text": f"about {index} " * (1 + index % 60)} for index in range(20000)]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        draw = random.Random(self.path).random
        page = [PRODUCTS[int(draw() * len(PRODUCTS))] for _ in range(int(2 ** (2 + draw() * 8)))]
        body = gzip.compress(json.dumps(page, indent=1).encode(), 6, mtime=0)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


def main(workers: int) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    children = []
    for number in range(workers):
        with socketserver.UnixStreamServer(f"worker-{number}", Handler) as server:
            master = os.getpid()
            children.append(os.fork())
            if children[-1] == 0:
                server.timeout = 10
                while os.getppid() == master:
                    server.handle_request()
                os._exit(0)
    signal.sigwait([signal.SIGINT])
    for child in children:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


main(int(sys.argv[1]))
