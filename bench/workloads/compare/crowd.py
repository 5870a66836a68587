"""Fills some memory, and holds it in a crowd of threads or of forked processes that rewrite a quarter of it.

    crowd.py threads|processes COUNT MEBIBYTES SECONDS
"""

import multiprocessing
import sys
import threading
import time

kind, count, mebibytes, seconds = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4])
memory = bytearray(b"x") * (mebibytes << 20)


def hold():
    if kind == "processes":
        memory[: len(memory) // 4 : 4096] = bytes(len(memory) // 4 // 4096)
    time.sleep(seconds)


start = threading.Thread if kind == "threads" else multiprocessing.get_context("fork").Process
crowd = [start(target=hold) for _ in range(count)]
for each in crowd:
    each.start()
for each in crowd:
    each.join()
