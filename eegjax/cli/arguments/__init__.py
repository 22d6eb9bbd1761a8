"""The flags of every command."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

import eegjax
from eegjax.cli.arguments import data, detection, runs
from eegjax.cli.flags import has_overrides, split_overrides, with_flag_files
from eegjax.errors import UserError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the command line. Flags of the form --config.KEY=VALUE are collected in `overrides`."""
    rest = with_flag_files(argv)
    overrides: dict[str, Any] = {}
    if rest and rest[0] in ("run", "sweep", "reproduce") and has_overrides(rest):
        rest, overrides = split_overrides(rest)
    arguments = _parser().parse_args(rest or ["--help"])
    arguments.overrides = overrides
    return arguments


def _parser() -> _Parser:
    summary = "Seizure detection in EEG with JAX. Research software, not a medical device."
    parser = _Parser(prog="eegjax", description=summary)
    parser.add_argument("--version", action="version", version=f"eegjax {eegjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **options: Any) -> Any:
        return commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".", **options)

    for group in (runs, data, detection):
        group.add_commands(command)
    return parser
