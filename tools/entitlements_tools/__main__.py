"""The `entitlements` command."""

import signal
import sys


def main() -> None:
    try:
        from entitlements_tools.cli.app import run
    except ModuleNotFoundError as error:
        sys.exit(f"The command needs {error.name}. Install this package with its [tools] extra.")

    # Treat these signals like Ctrl-C, so that Postgres is stopped and temporary folders are
    # removed.
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Under nohup, SIGHUP is already ignored and must stay so.
        if stop_signal != signal.SIGHUP or signal.getsignal(stop_signal) != signal.SIG_IGN:
            signal.signal(stop_signal, _interrupt)
    sys.exit(run(sys.argv[1:]))


def _interrupt(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second signal must not interrupt the clean-up
    raise KeyboardInterrupt


if __name__ == "__main__":
    main()
