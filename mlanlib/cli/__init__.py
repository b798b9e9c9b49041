"""The ``mlan`` command. It holds no science: each subcommand calls the library."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from .. import MlanError, MlanWarning, __version__
from . import demo, noise, template, toas
from ._common import say

_COMMANDS = {"demo": demo, "toas": toas, "template": template, "noise": noise}


def spelt_out(command: str, word: str) -> str:
    """The option that ``word`` abbreviated in the first release that understood it, or ``word``.

    So an abbreviation keeps its meaning when options that start alike are added.
    """
    start, equals, value = word.partition("=")
    for line in Path(__file__).with_name("released.txt").read_text("utf-8").splitlines():
        owner, *options = line.split()
        matches = [option for option in options if option.startswith(start)]
        meanings = {option.lower().replace("_", "-") for option in matches}
        if owner == command and start.startswith("--") and len(meanings) == 1:
            return matches[0] + equals + value
    return word


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 if anything was refused, 2 for bad usage."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="mlan", description="Wideband pulsar timing.")
    parser.add_argument("--version", action="version", version=f"mlanlib {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        sub = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(sub)
    if not words or words[0] not in _COMMANDS:
        parser.parse_args(words or ["--help"])  # prints help or an error, and exits
    command, *rest = words
    end = rest.index("--") if "--" in rest else len(rest)  # what follows -- is no option
    spelt = [spelt_out(command, word) for word in rest[:end]] + rest[end:]
    args = subparsers.choices[command].parse_intermixed_args(spelt)
    args.words = words
    try:
        # One BLAS thread is faster at these sizes, and rounds as the workers of --jobs do.
        with warnings.catch_warnings(action="always", category=MlanWarning), threadpool_limits(1):
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            return _COMMANDS[command].run(args)
    except (MlanError, OSError) as error:
        say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        say("interrupted; files that existed before are intact")
        return 130
