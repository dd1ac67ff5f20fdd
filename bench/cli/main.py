"""Entry point: registers the commands and turns refusals into exit code 2."""

import sys

import typer

from bench.cli.convert import convert
from bench.cli.protocols import protocols
from bench.errors import InputError

app = typer.Typer(
    help="Battery test bench controller with live state estimation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(convert)
app.command()(protocols)


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"cellbench: {error}", file=sys.stderr)
        sys.exit(2)
