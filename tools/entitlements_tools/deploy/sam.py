"""Copies the stack's source and the project's files into .entitlements/, and runs SAM there."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from uv import find_uv_bin

import entitlements
from entitlements_tools.deploy import uv_settings
from entitlements_tools.deploy.certificates import ca_files
from entitlements_tools.deploy.login import Login
from entitlements_tools.deploy.parameters import Values
from entitlements_tools.deploy.stacks_file import CATALOG_FILE
from entitlements_tools.errors import ToolError
from entitlements_tools.paths import TOP
from entitlements_tools.state_folder import STATE_FOLDER

SOURCE, BUILD = STATE_FOLDER / "stack", STATE_FOLDER / "build"
SAM_VERSION = "1.170.0"  # what is fetched if there is no `sam` on the PATH

_PROFILE_VARIABLES = ("AWS_PROFILE", "AWS_DEFAULT_PROFILE")
_PACKAGED = (
    *("template.yaml", "infra", "functions", "pyproject.toml", "uv.lock"),
    *("layers/shared/Makefile", "layers/shared/check_inputs.py"),
)


class Sam:
    def __init__(self) -> None:
        """Prepare the copy to build from. Raise if `make` or Python 3.13 is not available."""
        if not shutil.which("make"):
            raise ToolError(
                "Building needs `make`. Install it with your package manager, or on macOS with "
                "`xcode-select --install`."
            )
        uv = find_uv_bin()
        self._environ = {"UV_SYSTEM_CERTS": "1", **uv_settings.environment(), "ENTITLEMENTS_UV": uv}
        _copy_source()
        has_an_index = uv_settings.copy_to(SOURCE)
        python = _python_for_lambda(self._environ)
        self._environ["PATH"] = os.pathsep.join([_folder_linking_to(python), os.environ["PATH"]])
        fetched = [
            *(uv, "tool", "run", f"--python={python}", f"--from=aws-sam-cli=={SAM_VERSION}"),
            # The newest cryptography has no wheel for an Intel Mac, and building it needs Rust.
            "--no-build-package=cryptography",
            # `uv tool run` ignores a project's uv.toml unless it is named.
            *(["--config-file=uv.toml"] if has_an_index else []),
        ]
        self._command = ["sam"] if shutil.which("sam") else [*fetched, "sam"]

    def build(self, say: Callable[[str], None]) -> None:
        """Run `sam build`, and raise if it fails.

        Its output is shown only after a failure, because after a success it advises running `sam
        deploy`, which would skip this command's checks.
        """
        say("Building. The first time, this can take a few minutes.")
        arguments = ["build", "--build-dir", str(BUILD.resolve())]
        has_worked, output = self._run(arguments, self._environ, capture=True)
        if not has_worked:
            print(output, file=sys.stderr)
            raise ToolError("The build failed, as it says above. Nothing was deployed.")

    def deploy(self, stack: str, login: Login, values: Values) -> bool:
        """Deploy, and return whether that worked. A stack whose first deploy fails is deleted."""
        environ, profile = self._environ, ["--profile", login.profile] if login.profile else []
        if credentials := login.credentials_for_sam():
            kept = {
                name: value for name, value in environ.items() if name not in _PROFILE_VARIABLES
            }
            environ, profile = kept | credentials, []
        arguments = [
            *("deploy", "--template-file", str(BUILD.resolve() / "template.yaml")),
            *("--stack-name", stack, "--region", login.session.region_name, *profile),
            *("--resolve-s3", "--s3-prefix", stack),  # so that no other stack shares its files
            *("--capabilities", "CAPABILITY_IAM", "CAPABILITY_AUTO_EXPAND"),
            *("--no-confirm-changeset", "--no-fail-on-empty-changeset", "--on-failure", "DELETE"),
            *("--parameter-overrides", *(f'{name}="{value}"' for name, value in values.items())),
        ]
        return self._run(arguments, environ)[0]

    def _run(
        self, arguments: list[str], environ: dict[str, str], *, capture: bool = False
    ) -> tuple[bool, str | None]:
        """Run SAM, and return whether it succeeded, with its output if that was captured.

        If this command is interrupted, kill the whole process group. SAM may run as a child of uv,
        and has children of its own.
        """
        sys.stdout.flush()
        with subprocess.Popen(
            [*self._command, *arguments],
            cwd=SOURCE,
            env=environ,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if capture else None,
            stderr=subprocess.STDOUT if capture else None,
            errors="replace",
            start_new_session=True,
        ) as process:
            try:
                output, _ = process.communicate()
            except BaseException:
                with suppress(ProcessLookupError, PermissionError):  # the group has already ended
                    os.killpg(process.pid, signal.SIGKILL)
                raise
        return process.returncode == 0, output


def _copy_source() -> None:
    """Copy the stack in the layout of a checkout, so that one template and Makefile serve both."""
    package = Path(entitlements.__file__).parent
    schema = package / "schema" if (package / "schema").is_dir() else TOP / "schema"
    copies = {name: TOP / name for name in _PACKAGED}
    copies |= {
        "layers/shared/entitlements": package,
        "schema": schema,
        "catalog.toml": CATALOG_FILE,
    }
    copies |= {f"layers/shared/ca-{n}.pem": path for n, path in enumerate(ca_files())}

    shutil.rmtree(SOURCE, ignore_errors=True)
    left_out = shutil.ignore_patterns("__pycache__", "schema")
    for name, path in copies.items():
        (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            shutil.copytree(path, SOURCE / name, ignore=left_out)
        else:
            shutil.copyfile(path, SOURCE / name)


def _python_for_lambda(environ: dict[str, str]) -> Path:
    """Return the path of a Python 3.13, which uv fetches if none is installed.

    SAM requires the Python version of Lambda's runtime, and so does the layer's bytecode.
    """
    if sys.version_info[:2] == (3, 13):
        return Path(sys.executable).resolve()
    where = "import sys; print(sys.executable)"
    found = subprocess.run(
        [find_uv_bin(), "run", "--no-project", "--python=3.13", "python", "-c", where],
        cwd=SOURCE,
        env=environ | {"PYENV_VERSION": "3.13"},
        capture_output=True,
        text=True,
    )
    if found.returncode:
        raise ToolError(
            "Building needs Python 3.13, which is not installed and could not be fetched. "
            f"{found.stderr.strip()}"
        )
    return Path(found.stdout.strip()).resolve()


def _folder_linking_to(python: Path) -> str:
    """Return a folder whose `python3.13` links to `python`, for the front of the PATH.

    Otherwise the build could find pyenv's shim of that name, which fails unless 3.13 is selected.
    """
    link = STATE_FOLDER.resolve() / "bin" / "python3.13"
    link.parent.mkdir(exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(python)
    return str(link.parent)
