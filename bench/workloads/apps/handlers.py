"""Serves requests whose replies go through a C library. One handler in five forgets to free its reply.

    handlers.py REQUESTS [fork]
"""

import ctypes
import json
import os
import sys

libc = ctypes.CDLL(None)
libc.strdup.restype = ctypes.c_void_p
libc.free.argtypes = [ctypes.c_void_p]


def render(number: int) -> bytes:
    return json.dumps({"id": number, "lines": ["a line of text " * 45] * 4}).encode()


def careful_handler(number: int) -> None:
    libc.free(libc.strdup(render(number)))


def careless_handler(number: int) -> None:
    libc.strdup(render(number))


def serve(requests: int, *how: str) -> None:
    if how and os.fork():
        os.wait()
    for number in range(requests):
        json.loads(render(number))
        (careful_handler if number % 5 else careless_handler)(number)


serve(int(sys.argv[1]), *sys.argv[2:])
