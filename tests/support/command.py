"""The installed `entitlements` command, run as a user runs it."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import boto3

from tests.support.races import eventually

COMMAND = str(Path(sys.executable).with_name("entitlements"))
ROOT = Path(__file__).resolve().parents[2]


def entitlements(*arguments, cwd=None, env=None):
    done = subprocess.run(
        [COMMAND, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "Traceback" not in done.stderr
    return done


class Dev(NamedTuple):
    process: subprocess.Popen
    url: str
    folder: Path

    def run(self, *arguments):
        return entitlements(*arguments, cwd=self.folder)

    def lambda_client(self):
        return boto3.client("lambda", endpoint_url=self.url)

    def address(self, label):
        return re.search(rf"{label} .*(127\.0\.0\.1:\d+)", self.output())[1]

    def output(self):
        return (self.folder / "output").read_text()


@contextmanager
def dev(folder, port=0, **env):
    output = folder / "output"
    with output.open("w") as sink:
        process = subprocess.Popen(
            [COMMAND, "dev", "--port", str(port)],
            cwd=folder,
            env=os.environ | env,
            stdout=sink,
            stderr=sink,
        )
    try:
        eventually(lambda: "Ready" in output.read_text() or process.poll() is not None, 90)
        assert process.poll() is None, output.read_text()
        yield Dev(process, re.search(r"Invoke +(\S+)", output.read_text())[1], folder)
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)
