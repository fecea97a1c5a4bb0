"""Run by `sam build`: a mistake in the catalog or a CA file fails the build, not the deploy."""

import shutil
import sys
from pathlib import Path

from entitlements.errors import ConfigurationError
from entitlements.operations.build_inputs import certificates_in, checked_catalog

FOLDER = Path("layers/shared")


def main(catalog_copy: str, own_roots: str) -> None:
    """Validate the catalog and copy it to `catalog_copy`. Join all CA files into `own_roots`."""
    own = Path("catalog.toml")
    catalog = own if own.exists() else FOLDER / "entitlements/catalog.toml"
    files = sorted(path for path in FOLDER.iterdir() if path.suffix.lower() in (".pem", ".crt"))
    try:
        checked_catalog(catalog)
        roots = b"".join(map(certificates_in, [*files, *Path().glob("database-ca.pem")]))
    except ConfigurationError as error:
        sys.exit(str(error))
    print(f"The catalog is {catalog}.")
    shutil.copyfile(catalog, catalog_copy)
    Path(own_roots).write_bytes(roots)


if __name__ == "__main__":
    main(*sys.argv[1:])
