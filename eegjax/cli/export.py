"""The `eegjax export` command."""

import argparse

from eegjax.cli.console import say
from eegjax.detection.detector import DISCLAIMER
from eegjax.detection.export import export_models
from eegjax.detection.loading import choose_models, load_models
from eegjax.errors import UserError


def main(arguments: argparse.Namespace) -> int:
    models = choose_models(load_models(arguments.model), arguments.subject)
    if arguments.out.exists() and not arguments.out.with_name(arguments.out.name + ".json").exists():
        raise UserError(f"{arguments.out} exists and is not an earlier export. Choose another --out.")
    description = export_models(models, arguments.out)
    say(f"Wrote {arguments.out}, trained on {models[0].provenance.data}. {description} gives its input.\n{DISCLAIMER}")
    return 0
