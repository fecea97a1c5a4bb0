"""Run by `sam build`: a mistake in the catalog or a CA file fails the build, not the deploy."""

import codecs
import ssl
import sys
from pathlib import Path

from entitlements.core.catalog import parse_catalog
from entitlements.errors import ConfigurationError

FOLDER = Path("layers/shared")


def main(own_roots: str) -> None:
    """Writes the certificates of all CA files in the folder to `own_roots`."""
    catalog = FOLDER / "entitlements/catalog.toml"
    try:
        parse_catalog(catalog.read_bytes(), str(catalog))
    except ConfigurationError as error:
        sys.exit(str(error))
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
    main(sys.argv[1])
