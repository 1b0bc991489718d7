"""The `curvedesign` command: its entry point, and how faults become exit codes."""

import contextlib
import os
import signal
import sys
import warnings
from typing import NoReturn

from .._runtime.files import UNFINISHED

_SHOW_CURSOR = b"\x1b[?25h\n"
BAD_INPUT = 2
INTERRUPTED = 130
CLOSED_PIPE = 141


def _fail(message: object) -> int:
    text = "".join(
        each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in str(message)
    )
    print(f"curvedesign: {text}", file=sys.stderr)
    return BAD_INPUT


def _completed(arguments: list[str]) -> list[str]:
    """A wide table has no column of groups, responses or doses, so their flags may be left out."""
    given = {argument.partition("=")[0] for argument in arguments}
    if arguments[:1] not in (["analyze"], ["screen"]) or given & {"--help", "-h"}:
        return arguments
    flags = ["--group", "--response", *(["--dose"] if arguments[0] == "screen" else [])]
    return [*arguments, *(part for flag in flags if flag not in given for part in (flag, ""))]


def run(arguments: list[str]) -> int:
    """Run the command, and give its exit code."""
    from cyclopts import CycloptsError

    from .._runtime.errors import CurveDesignError
    from .commands import app

    try:
        code = app(
            _completed(arguments),
            exit_on_error=False,
            print_error=False,
            result_action="return_value",
        )
        sys.stdout.flush()
    except CurveDesignError as error:
        return _fail(error)
    except CycloptsError as error:
        return _fail(f"{error} See curvedesign --help.")
    except BrokenPipeError:
        return CLOSED_PIPE
    except OSError as error:
        return _fail(
            f"Cannot read or write {error.filename or 'the output'}: {error.strerror or error}."
        )
    except MemoryError:
        return _fail("Out of memory. Use fewer scenarios, doses or rows.")
    return int(code or 0)


def _interrupt(*_: object) -> NoReturn:
    """Exit at once. A KeyboardInterrupt can be swallowed, as by JAX's garbage collection hook."""
    with contextlib.suppress(OSError):
        for path in list(UNFINISHED):
            path.unlink(missing_ok=True)
        os.write(2, (_SHOW_CURSOR if os.isatty(2) else b"") + b"curvedesign: interrupted.\n")
    os._exit(INTERRUPTED)


def main() -> NoReturn:
    """The entry point."""
    signal.signal(signal.SIGINT, _interrupt)
    warnings.formatwarning = lambda message, *_, **__: f"curvedesign: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            # A terminal shows its own encoding only. A pipe or a file is for another program.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    code = run(sys.argv[1:])
    with contextlib.suppress(OSError):
        sys.stderr.flush()
    # An orderly exit would wait for running chunks, and try again to flush a closed pipe.
    os._exit(code)
