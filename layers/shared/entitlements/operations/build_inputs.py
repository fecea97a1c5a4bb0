"""Checks the two files that a team puts into the layer: its catalog and a CA's certificates."""

import codecs
import ssl
from pathlib import Path

from entitlements.core.catalog import Catalog
from entitlements.errors import ConfigurationError, InvalidRequest
from entitlements.settings import read_catalog
from entitlements.stripe_access.parameters import check_checkout_options


def checked_catalog(path: Path) -> Catalog:
    """Read a catalog. Unlike a function's cold start, this checks `[checkout]` against the SDK."""
    catalog = read_catalog(path)
    try:
        check_checkout_options(catalog.checkout, "checkout")
    except InvalidRequest as error:
        raise ConfigurationError(f"{path}: {error}") from None
    return catalog


def certificates_in(path: Path) -> bytes:
    try:
        text = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise ConfigurationError(f"{path}: {error.strerror}.") from None
    if b"PRIVATE KEY" in text:
        raise ConfigurationError(
            f"{path}: holds a private key. Only a CA's certificates belong there."
        )
    try:
        ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise ConfigurationError(f"{path}: holds no certificate in PEM format.") from None
    return text + b"\n"
