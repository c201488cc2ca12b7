"""The entry point: run one action, and turn whatever goes wrong into one line and an exit code."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Callable, Sequence

from sparkglm.cli.arguments import UsageError, parse_arguments
from sparkglm.cli.job import Job, build_job
from sparkglm.cli.messages import Console, Result, explain, plain_warnings


def _action(name: str) -> Callable[[Job, Console], Result]:
    """Imported late, so that --help, a faulty job file and `show` need no pyspark."""
    if name == "show":
        from sparkglm.cli.show import show

        return show
    from sparkglm.cli.actions import ACTIONS

    return ACTIONS[name]


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 after an error, 2 for a wrong command line and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    except UsageError as error:
        Console().error(str(error))
        return 2
    except SystemExit:  # argparse has printed the help or the version.
        return 0

    console = Console(quiet=arguments.quiet, verbose=arguments.verbose)
    try:
        # Standard output is for the result alone, whatever a dependency prints.
        with plain_warnings(console), contextlib.redirect_stdout(sys.stderr):
            job = build_job(arguments)
            result = _action(arguments.action)(job, console)
        print(json.dumps(result.data, indent=2, allow_nan=False) if arguments.json else result.text, flush=True)
    except KeyboardInterrupt:
        console.error("Interrupted.")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has left. Without this, Python complains when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if arguments.verbose:
            raise
        console.error(explain(error))
        return 1
    return 0
