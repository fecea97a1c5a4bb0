"""The `entitlements` command."""

import signal
import sys


def main() -> None:
    try:
        from entitlements_tools.cli.app import run
    except ModuleNotFoundError as error:
        sys.exit(f"The command needs {error.name}. Install this package with its [tools] extra.")

    # Each of them unwinds like Ctrl-C, so that Postgres is stopped and scratch folders go.
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if stop_signal != signal.SIGHUP or signal.getsignal(stop_signal) != signal.SIG_IGN:  # nohup
            signal.signal(stop_signal, _interrupt)
    sys.exit(run(sys.argv[1:]))


def _interrupt(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clean-up short
    raise KeyboardInterrupt


if __name__ == "__main__":
    main()
