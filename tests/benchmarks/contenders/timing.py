"""A contender's main loop. It reads a line of requests, and writes a line of measurements."""

import json
import os
import sys
import time


def serve(handle):
    with os.fdopen(int(os.environ["RESULTS_FD"]), "w") as results:
        for line in sys.stdin:
            seconds, answer = [], None
            for request in json.loads(line):
                started = time.perf_counter()
                answer = handle(request)
                seconds.append(time.perf_counter() - started)
            measured = {"seconds": seconds, "cpu": time.process_time(), "answer": answer}
            print(json.dumps(measured), file=results, flush=True)
