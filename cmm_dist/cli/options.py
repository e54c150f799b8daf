"""Arguments that several commands share."""

import argparse
import json
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cmm_dist.config.schema import Config


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        metavar="FILE|PRESET",
        help="Start from the settings in this YAML file or preset (default: the settings of the "
        "model in `run.init_from`).",
    )
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="Change single settings, as in `optim.lr=1e-4`.",
    )


def base_settings(args: argparse.Namespace) -> "str | Config":
    """Return what the key=value words apply to: --config, or else the model to fine-tune."""
    from cmm_dist.storage.fine_tuning import settings_of_model

    return args.config or settings_of_model(args.overrides)


def add_ranks(
    parser: argparse.ArgumentParser, default: str = "one for each GPU, or 1 without a GPU"
) -> None:
    parser.add_argument(
        "--ranks",
        type=int,
        metavar="N",
        help=f"Start this many processes on this machine (default: {default}).",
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
