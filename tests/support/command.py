"""Runs the `entitlements` command for the tests, in their process or in a new one."""

import io
import os
import re
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import boto3

from entitlements_tools.cli.app import run
from tests.support.races import eventually

COMMAND = str(Path(sys.executable).with_name("entitlements"))
ROOT = Path(__file__).resolve().parents[2]


def entitlements(*arguments, cwd=".", typed=""):
    """Run the command in this process, which is much quicker. `typed` is its standard input."""
    out, errors = io.StringIO(), io.StringIO()
    with (
        chdir(cwd),
        redirect_stdout(out),
        redirect_stderr(errors),
        patch("sys.stdin", io.StringIO(typed)),
    ):
        code = run(list(map(str, arguments)))
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), errors.getvalue())


def in_a_process(*arguments, cwd=None, env=None):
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

    def api_key(self):
        return re.search(r"API key +(\S+)", self.output())[1]

    def output(self):
        return (self.folder / "output").read_text()


@contextmanager
def dev(folder, *options, port=0, **env):
    output = folder / "output"
    with output.open("w") as sink:
        process = subprocess.Popen(
            [COMMAND, "dev", "--port", str(port), *options],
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
