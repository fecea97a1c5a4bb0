"""`make example`: the application on http://127.0.0.1:8000, with a local stack of its own."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import uvicorn

from entitlements.client import EntitlementsClient
from entitlements_tools.dev_server.launch import dev_stack
from entitlements_tools.local_stack.logs import logs_to
from entitlements_tools.loopback import free_port
from examples.fastapi_app.app import create_app
from examples.fastapi_app.people import People


def main(port: int) -> None:
    os.chdir(Path(__file__).parent)  # the stack uses this folder's catalog.toml
    inspector_port = free_port(port + 1)  # the next port, or any other if that one is taken
    with (
        suppress(KeyboardInterrupt),
        logs_to(lambda line: None),
        dev_stack(inspector_port) as local,
    ):
        print(f"The application: http://127.0.0.1:{port}  The inspector: {local.url}", flush=True)
        client = EntitlementsClient.over_http(local.url, local.api_key, timeout=2)
        app = create_app(client, People(Path(".entitlements/people.sqlite")))
        uvicorn.run(app, host="127.0.0.1", port=port, log_level="warning")


if __name__ == "__main__":
    main(int(sys.argv[1]))
