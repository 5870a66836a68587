"""A pool of threads that parses, summarises and compresses batches of events, and caches the latest results.

    worker.py JOBS PAUSE_MILLISECONDS REST_MILLISECONDS

The jobs come in three waves, with a pause after each; the last pause is part of the rest.
It prints its marks and figures as harness.h does.
"""

import json
import random
import sys
import time
import zlib
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

THREADS = 8
WAVES = 3
CACHED = 64


def request(number):
    # Of the generator's methods, only this one is promised to stay the same from version to version.
    draw = random.Random(number).random
    events = [
        {"id": index, "user": f"user-{int(draw() * 200)}", "tags": [f"tag-{index % 7}"], "text": f"{draw():.6f} " * int(2 ** (draw() * 8))}
        for index in range(int(2 ** (7 + draw() * 6)))
    ]
    return json.dumps(events).encode()


def handle(number):
    body = request(number)
    by_user = {}
    for event in json.loads(body):
        by_user.setdefault(event["user"], []).append(event)
    archive = zlib.compress(json.dumps(by_user).encode(), 1)
    return zlib.crc32(archive), {user: events[-1] for user, events in by_user.items()}


def main(jobs, pause_ms, rest_ms):
    cache, digest, busy = OrderedDict(), 0, 0
    with ThreadPoolExecutor(THREADS) as pool:
        marks = {"begin": time.monotonic()}
        for wave in range(WAVES):
            start = time.monotonic()
            numbers = range(wave, jobs, WAVES)
            for number, (archived, latest) in zip(numbers, pool.map(handle, numbers)):
                digest = zlib.crc32(archived.to_bytes(4, "little"), digest)
                cache[number] = latest
                if len(cache) > CACHED:
                    cache.popitem(last=False)
            busy += time.monotonic() - start
            time.sleep(pause_ms / 1000)
        marks["rest"] = time.monotonic()
        time.sleep(max(rest_ms - pause_ms, 0) / 1000)
        marks["end"] = time.monotonic()
    for name, seconds in marks.items():
        print("mark", name, seconds)
    print("figure seconds", busy)
    print(zlib.crc32(json.dumps(cache).encode(), digest))


main(*map(int, sys.argv[1:]))
