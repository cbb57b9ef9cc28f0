"""`bgforecast ui`."""

import os
import sys
from typing import Annotated

import typer


def ui(port: Annotated[int, typer.Option(help="The port on 127.0.0.1.")] = 5000) -> None:
    """Browse runs in the MLflow UI, on the store that they went to."""
    from bgforecast.workflows.store import open_store, tracking_uri, without_password
    from bgforecast.workflows.tracking import mark_killed_runs

    uri = tracking_uri()
    if uri.startswith(("http://", "https://")):
        typer.echo(f"Runs go to a tracking server, which has its own UI: {without_password(uri)}")
        return
    mark_killed_runs(uri, open_store(uri, "bgforecast")[0])
    typer.echo(f"Open http://127.0.0.1:{port} (Ctrl-C stops it).")
    # The job runner serves features that bgforecast does not use, and starts several more processes.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    os.environ["MLFLOW_BACKEND_STORE_URI"] = uri
    serve = ["server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", *serve])
