"""One webhook process: sends the events on its standard input, each until it gets a 200."""

import json
import os
import sys

from entitlements_tools.local.logs import logs_to, without_metrics
from entitlements_tools.local.stack import Stack

stack = Stack(dict(os.environ))
with logs_to(lambda line: None), without_metrics():
    for event in json.load(sys.stdin):
        for _ in range(50):
            reply = stack.deliver(event)
            print(json.dumps([event["id"], *reply]), flush=True)
            if reply.status == 200:
                break
