"""The `gkcm` command. It imports only the module of the command asked for, which keeps the daemons small.

A command's module has `add_arguments(parser)` and `run(args)`, which returns the exit status.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from gkcm.core.errors import InputError
from gkcm.onboard.extras import explain_missing

COMMANDS = {
    "demo": ("tools.commands.demo", "filter a simulated dive through the real daemons"),
    "replay": ("tools.replay.command", "filter a recorded log"),
    "run": ("onboard.service.supervisor", "run every daemon of a configuration in the foreground"),
    "filter": ("onboard.filter.daemon", "run the filter daemon alone"),
    "device": ("onboard.device.daemon", "run one device's daemon alone"),
    "bridge": ("onboard.bridges.daemon", "run one bridge's daemon alone"),
    "navigate": ("onboard.navigation.daemon", "run the navigator daemon alone"),
    "check": ("tools.commands.check", "validate a configuration and listen to its devices"),
    "monitor": ("tools.commands.monitor", "show the daemons' health, live"),
    "new-dive": ("tools.commands.new_dive", "tell the running filter that the vehicle is at its start"),
    "install": ("tools.commands.install", "install the systemd units, a configuration and a udev example"),
    "compile": ("tools.commands.compile", "compile the filter ahead, for any computer of this architecture"),
    "keygen": ("tools.commands.keygen", "make a CURVE key pair for a bus that leaves the computer"),
    "decode": ("tools.commands.decode", "print the messages in captured serial bytes"),
    "merge": ("tools.merge.command", "select the consistent loop closures between robots"),
    "bench": ("tools.bench.command", "run the benchmarks and the paper's experiments"),
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"gkcm {version('gkcm-onboard')}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    try:
        return _run(argv)
    except ModuleNotFoundError as error:
        print(f"gkcm {argv[0]}: {explain_missing(error)}", file=sys.stderr)
        return 2
    except MemoryError:
        pass  # leaving the handler frees what the command held, which makes room to say so
    print(f"gkcm {argv[0]}: out of memory: give it more, or a smaller input", file=sys.stderr)
    return 2


def _run(argv: Sequence[str]) -> int:
    # The matrices here are tiny: BLAS threads would only take memory and cores from the vehicle.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(prog="gkcm", description="Outlier rejection for acoustic ranges.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if argv and argv[0] == name:
            module = importlib.import_module(f"gkcm.{module_name}")
            module.add_arguments(command)
    args = parser.parse_args(argv)
    try:
        status = int(module.run(args))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"gkcm {args.command}: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
