"""A built function under awslambdaric, Lambda's own runtime client, with a stub of its API."""

import json
import os
import queue
import subprocess
import time
from contextlib import contextmanager

from flask import Flask, request

from entitlements_tools.loopback import listen, serve

SET_BY_LAMBDA = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_DEFAULT_REGION")
LOOPBACK_SETTINGS = ("AWS_ENDPOINT_URL", "AWS_EC2_METADATA_DISABLED")


@contextmanager
def running_function(python, runtime_client, build, name, environment):
    """Start the built function, and yield a callable that invokes it.

    Python's `-S` hides every installed package, so that the function can import only from the
    layer.
    """
    api, events, answers = Flask(__name__), queue.Queue(), queue.Queue()

    @api.get("/2018-06-01/runtime/invocation/next")
    def next_event():
        return json.dumps(events.get()), {
            "Content-Type": "application/json",
            "Lambda-Runtime-Aws-Request-Id": "request",
            "Lambda-Runtime-Deadline-Ms": str(int(time.time() + 300) * 1000),
            "Lambda-Runtime-Invoked-Function-Arn": name,
        }

    @api.post("/2018-06-01/runtime/<path:path>")
    def answer(path):
        answers.put((path.rpartition("/")[2], request.get_json(force=True)))
        return "", 202

    def invoke(event):
        events.put(event)
        kind, body = answers.get(timeout=60)
        assert kind == "response", body
        return body

    with serve(api, listen(0)) as url:
        process = subprocess.Popen(
            [python, "-S", "-B", "-m", "awslambdaric", "app.lambda_handler"],
            cwd=build / f"{name.title()}Function",
            env={
                **environment,
                **{key: os.environ[key] for key in SET_BY_LAMBDA + LOOPBACK_SETTINGS},
                "AWS_LAMBDA_RUNTIME_API": url.removeprefix("http://"),
                "PYTHONPATH": f"{build / 'SharedLayer/python'}:{runtime_client}",
            },
        )
        try:
            yield invoke
        finally:
            process.kill()
            process.wait()
            events.put(None)
