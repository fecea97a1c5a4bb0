"""The releases, taken from git history and run in processes of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from entitlements_tools.local_stack.stack import Stack
from tests.support.command import ROOT

FIRST, SECOND, LAST = "7163625", "01dfc1d", "9175593"
RELEASES = (FIRST, SECOND, LAST)
WITH_OPTIONAL_PARTS = RELEASES[1:]


def check_out(commit, folder):
    """Skips the test if the commit is not there, unless HISTORY_REQUIRED is set."""
    try:
        archive = subprocess.check_output(
            ["git", "archive", commit], cwd=ROOT, stderr=subprocess.PIPE
        )
    except (OSError, subprocess.CalledProcessError):
        give_up = pytest.fail if os.getenv("HISTORY_REQUIRED") else pytest.skip
        give_up(f"This needs git and the released commit {commit}. Use a full clone.")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def python_of(tree, *arguments):
    """The arguments of `subprocess.run` for a Python that imports the code in `tree`."""
    path = os.pathsep.join(str(tree / folder) for folder in ("layers/shared", "tools"))
    return {
        "args": [sys.executable, *map(str, arguments)],
        "env": os.environ | {"PYTHONPATH": path},
        "cwd": tree,
        "text": True,
    }


@contextmanager
def released_stack(tree, environ, environments=None):
    """A stack of the released functions. `environments` has a function's own settings, if any."""
    command = python_of(tree, Path(__file__).with_name("released_functions.py"))
    with subprocess.Popen(**command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(str(tree)), "this is not the released code"

        def call(name, event):
            settings = (environments or {}).get(name, environ)
            print(json.dumps([name, settings, event]), file=process.stdin, flush=True)
            reply = json.loads(process.stdout.readline())
            assert "raised" not in reply, reply["raised"]
            return reply["answer"]

        stack = Stack(environ)
        stack.functions = {name: partial(call, name) for name in (*stack.functions, "migrate")}
        yield stack


def within(new, old):
    """Return `new` with only the fields that `old` has, because a later release may add more."""
    if isinstance(old, dict):
        return {key: within(new[key], value) for key, value in old.items()}
    if isinstance(old, list) and len(new) == len(old):
        return list(map(within, new, old))
    return new
