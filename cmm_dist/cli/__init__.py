"""The `cmm` command.

Each module named in COMMANDS has a docstring (its help), EXAMPLE, `configure(parser)` and
`run(args)`. Heavy imports stay inside those two, so that `cmm --help` answers at once.
"""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from cmm_dist import __version__
from cmm_dist.errors import CmmError, no_exit
from cmm_dist.model.threads import let_idle_threads_sleep
from cmm_dist.utils.log import log_to_stderr, printable
from cmm_dist.utils.urls import without_secrets

COMMANDS = {
    "shards": "shards",
    "train": "train",
    "eval": "evaluate",
    "solve": "solve",
    "scaling": "scaling",
    "inspect": "inspect",
    "import": "import_weights",
    "plan": "plan",
    "check": "check",
    "report": "report",
    "table": "table",
    "export": "export",
    "sweep": "sweep",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """argparse quotes the argument that it refuses, which may be a URL."""
        super().error(without_secrets(message))


def build_parser(words: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """Build the parser. Only the commands in `words` get their arguments, which saves imports."""
    parser = _Parser(
        prog="cmm",
        description="Train and use the Contraction Mapping Model on Sudoku, mazes, ARC and your "
        "own tasks.",
    )
    parser.add_argument("--version", action="version", version=f"cmm-dist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module_name in COMMANDS.items():
        module = importlib.import_module(f"{__name__}.{module_name}")
        description = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=description.splitlines()[0],
            description=description,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name in words:
            module.configure(command)
        command.add_argument(
            "--plugin",
            action="append",
            default=[],
            metavar="FILE|MODULE",
            help="Run this Python file or module first, so that it can add a task or another "
            "part. The flag can be repeated.",
        )
        command.add_argument(
            "--accept-edits",
            action="store_true",
            help="Accept shards, a run or a model even though the plugin that made them has been "
            "edited since.",
        )
        command.set_defaults(run=module.run)
    return parser


def exit_status_of(action: Callable[[], int | None]) -> int:
    """Run a command, and turn the failures that are not our bugs into one line."""
    try:
        with no_exit():
            return action() or 0
    except CmmError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader (`| head`) has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser(sys.argv[1:] if argv is None else argv)
    args, rest = parser.parse_known_args(argv)
    # argparse takes one run of positionals; key=value may stand on both sides of a flag.
    if rest and hasattr(args, "overrides") and not any(word.startswith("-") for word in rest):
        args.overrides += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def load_plugins(args: argparse.Namespace) -> None:
    """Apply --plugin and --accept-edits, in this process and in every process that it starts."""
    if getattr(args, "accept_edits", False):
        from cmm_dist.plugins import ACCEPT

        os.environ[ACCEPT] = "1"
    if args.plugin:
        from cmm_dist import plugins

        plugins.load(args.plugin)
        inherited = filter(None, os.environ.get(plugins.VARIABLE, "").split(os.pathsep))
        os.environ[plugins.VARIABLE] = os.pathsep.join(dict.fromkeys([*inherited, *args.plugin]))


def main(argv: Sequence[str] | None = None) -> int:
    args = parse_arguments(argv)
    if sys.platform == "win32" and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # a pipe's code page has no lines to draw boards
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack a user's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    let_idle_threads_sleep()
    log_to_stderr()

    def command() -> int | None:
        load_plugins(args)
        return args.run(args)

    return exit_status_of(command)
