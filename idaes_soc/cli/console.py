"""Keep standard output for the answer, and turn a user's mistake into a message."""

from __future__ import annotations

import contextlib
import functools
import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click

from idaes_soc.cli.flags import VERBOSE
from idaes_soc.errors import SocError, SocWarning


@contextlib.contextmanager
def _output_diverted() -> Iterator[None]:
    """Send what flowsheets, loggers and compiled solvers print to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


@contextlib.contextmanager
def _messages(verbose: bool) -> Iterator[None]:
    """Show each warning as one plain line, and logs below that level only if `verbose`."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, SocWarning):
            click.echo(f"Warning: {message}", err=True)
        else:
            usual(message, category, *rest)

    logger, disabled = logging.getLogger("idaes.soc"), logging.root.manager.disable
    logger.setLevel(logging.INFO)
    logging.disable(logging.NOTSET if verbose else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logging.disable(disabled)


def answering(command: Callable[..., Any]) -> Callable[..., None]:
    """Print what `command` returns: a dict as JSON, anything else as text."""

    @VERBOSE
    @functools.wraps(command)
    def wrapper(verbose: bool, **arguments: Any) -> None:
        try:
            with _output_diverted(), _messages(verbose):
                answer = command(**arguments)
        except SocError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2)
        except KeyboardInterrupt as error:
            click.echo("\n".join(["Interrupted.", *getattr(error, "__notes__", ())]), err=True)
            sys.exit(130)
        text = json.dumps(answer, indent=1, allow_nan=False) if isinstance(answer, dict) else answer
        encoding = sys.stdout.encoding or "utf-8"
        click.echo(str(text).encode(encoding, "backslashreplace").decode(encoding))

    return wrapper
