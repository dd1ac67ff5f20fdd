"""Options shared by the commands that read recordings.

Declare them as `column: ColumnOption = None, sign: SignOption = None, decimal: DecimalOption = None`, and
pass them on as `read_recording(path, columns=column, sign=sign, decimal=decimal)`.
"""

from typing import Annotated

import typer

ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME[:UNIT]",
        help="Say which column holds what, by name or number, as in current=I_cell:mA. May be repeated. "
        "Roles include time, voltage, current and temperature.",
    ),
]
SignOption = Annotated[
    str | None,
    typer.Option(
        "--sign",
        metavar="charge-positive|discharge-positive",
        help="The sign of current in the recording. Default: as its format has it, else charge-positive.",
    ),
]
DecimalOption = Annotated[
    str | None,
    typer.Option("--decimal", metavar="point|comma", help="The decimal mark, where a file leaves it open."),
]
