"""Run by `sam build`: a mistake in the catalog or a CA file fails the build, not the deploy."""

import ssl
import sys
from pathlib import Path

from entitlements.core.catalog import parse_catalog
from entitlements.errors import ConfigurationError


def main(catalog: str, *ca_files: str) -> None:
    try:
        parse_catalog(Path(catalog).read_bytes(), catalog)
    except ConfigurationError as error:
        sys.exit(str(error))
    for path in ca_files:
        if b"PRIVATE KEY" in Path(path).read_bytes():
            sys.exit(f"{path}: holds a private key. Only a CA's certificates belong there.")
        try:
            ssl.create_default_context(cafile=path)
        except ssl.SSLError:
            sys.exit(f"{path}: holds no certificate in PEM format.")


if __name__ == "__main__":
    main(*sys.argv[1:])
