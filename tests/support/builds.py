"""Building with the real tools, in a copy of the checkout."""

import os
import shutil
import subprocess
from pathlib import Path

from tests.support.command import ROOT

UV = ROOT / ".tools/bin/uv"
# The versions are pinned, so that a new lint rule cannot fail the tests until we upgrade.
SAM = (
    UV,
    "tool",
    "run",
    "--python=3.13",
    "--from=aws-sam-cli==1.170.0",
    "--with=cfn-lint==1.58.0",
    "sam",
)


def run(*command, cwd=ROOT, env=None):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | {"SAM_CLI_TELEMETRY": "0"} | (env or {}),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def python(version):
    # Without PYENV_VERSION, pyenv's shim would use the checkout's Python version.
    found = run(UV, "python", "find", "--system", version, cwd="/", env={"PYENV_VERSION": version})
    return Path(found)


def copy_of_checkout(folder):
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        if (ROOT / name).exists() and name != "catalog.toml":  # the tests use the shipped one
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


def buildable_copy(folder):
    source = copy_of_checkout(folder)
    (source / ".tools").symlink_to(ROOT / ".tools")
    return source


def build_wheel(folder):
    source = copy_of_checkout(folder)
    run(UV, "build", "--python", python("3.13"), cwd=source)  # by way of the source distribution
    (built,) = source.glob("dist/*.whl")
    return built


def install(folder, version, *requirements):
    """Install the requirements into a new virtual environment, and return its bin folder."""
    run(UV, "venv", "--python", python(version), folder / "venv", cwd=folder)
    run(UV, "pip", "install", "--python", folder / "venv", *requirements, cwd=folder)
    return folder / "venv/bin"


def path_with_python():
    """Return a PATH that starts with a working python3.13, which SAM needs."""
    return {"PATH": os.pathsep.join([str(python("3.13").parent), os.environ["PATH"]])}


def sam_build(source, *options):
    """Run `sam build`, and return the folder of the artifacts."""
    run(*SAM, "build", *options, cwd=source, env=path_with_python())
    return source / ".aws-sam/build"
