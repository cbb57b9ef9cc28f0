"""`bgforecast export`."""

from pathlib import Path
from typing import Annotated

import typer

from bgforecast.cli.options import ModelDir
from bgforecast.cli.startup import importing_libraries


def export(
    model_dir: ModelDir,
    file: Annotated[Path, typer.Argument(metavar="FILE.onnx", help="The file to write.")],
    subject: Annotated[str | None, typer.Option(help="Whose network, for a personal or fine-tuned model.")] = None,
) -> None:
    """Write a neural model as one ONNX file, with its scaling inside."""
    with importing_libraries():
        from bgforecast.workflows import export as workflow

    difference = workflow.export(model_dir, file, subject)
    typer.echo(f"Wrote {file}. In onnxruntime it differs from PyTorch by at most {difference:.1g} on made-up inputs.")
