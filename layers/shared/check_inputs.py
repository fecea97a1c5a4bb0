"""Run by `sam build`: a mistake in the catalog or a CA file fails the build, not the deploy."""

import codecs
import shutil
import ssl
import sys
from pathlib import Path

from entitlements.errors import ConfigurationError
from entitlements.settings import read_catalog

FOLDER = Path("layers/shared")


def main(catalog_copy: str, own_roots: str) -> None:
    """Copies the catalog to deploy, and writes the certificates of all CA files to `own_roots`."""
    own = Path("catalog.toml")
    catalog = own if own.exists() else FOLDER / "entitlements/catalog.toml"
    try:
        read_catalog(catalog)
    except ConfigurationError as error:
        sys.exit(str(error))
    print(f"The catalog is {catalog}.")
    shutil.copyfile(catalog, catalog_copy)
    files = sorted(path for path in FOLDER.iterdir() if path.suffix.lower() in (".pem", ".crt"))
    Path(own_roots).write_bytes(b"".join(map(_certificates, files)))


def _certificates(path: Path) -> bytes:
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if b"PRIVATE KEY" in text:
        sys.exit(f"{path}: holds a private key. Only a CA's certificates belong there.")
    try:
        ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        sys.exit(f"{path}: holds no certificate in PEM format.")
    return text + b"\n"


if __name__ == "__main__":
    main(*sys.argv[1:])
