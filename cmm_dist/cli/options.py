"""Arguments that several commands share."""

import argparse
import json
from collections.abc import Callable


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", required=True, metavar="FILE|PRESET", help="a YAML file, or a preset's name"
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="such as optim.lr=1e-4")


def add_ranks(parser: argparse.ArgumentParser, default: str = "one a GPU, or 1") -> None:
    parser.add_argument(
        "--ranks",
        type=int,
        metavar="N",
        help=f"processes on this machine (default: {default})",
    )


def at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return number


def option(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value
