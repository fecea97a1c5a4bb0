"""Checks that the project's CA files can verify its database's TLS certificate."""

import ssl
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from entitlements_tools.deploy.parameters import Values
from entitlements_tools.paths import TOP

CA_FILE = Path("database-ca.pem")
RDS_BUNDLE = "https://truststore.pki.rds.amazonaws.com/global/global-bundle.pem"
_DOWNLOAD_ADVICE = f"Run `curl -o {CA_FILE} {RDS_BUNDLE}`."


def ca_files() -> list[Path]:
    """Return the project's database-ca.pem and, in a checkout, any CA file in layers/shared."""
    in_the_layer = (TOP / "layers/shared").iterdir()
    released = [each for each in in_the_layer if each.suffix.lower() in (".pem", ".crt")]
    return [each for each in (CA_FILE, *sorted(released)) if each.exists()]


def certificate_problems(values: Values, region: str) -> Iterator[str]:
    host, files = values["DatabaseHost"], ca_files()
    # RDS Proxy's certificate is signed by a public CA. An RDS instance's needs RDS's own bundle.
    is_on_rds = host.endswith(".rds.amazonaws.com") and ".proxy-" not in host
    needs_the_bundle = is_on_rds or (not host and values["Size"] == "small")
    if not files:
        if needs_the_bundle:
            yield f"The functions need RDS's certificates. {_DOWNLOAD_ADVICE}"
        elif host.endswith((".supabase.com", ".supabase.co")):
            yield f"Download the certificate from Supabase's database settings as {CA_FILE}."
        return
    roots = [root for path in files for root in _roots_in(path)]
    valid = [each for each in roots if ssl.cert_time_to_seconds(each["notAfter"]) > time.time()]
    names = [str(each["subject"]) for each in valid]
    region = host.split(".")[-4] if is_on_rds else region
    if roots and not valid:
        yield f"Every certificate in {files[0]} has expired. Download the CA's current one."
    elif needs_the_bundle and not any(f"Amazon RDS {region} " in each for each in names):
        yield f"{files[0]} lacks RDS's certificates for {region}. {_DOWNLOAD_ADVICE}"


def _roots_in(path: Path) -> list[dict[str, Any]]:
    return ssl.create_default_context(cafile=path).get_ca_certs()
