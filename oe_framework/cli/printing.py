"""What a command prints. A log that cannot be written does not stop the work."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any


class _Stream:
    """Stands in for stdout or stderr, and keeps the first failure in place of raising it."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()  # It is None if the shell has closed it.
        self.failure: OSError | None = None
        if hasattr(stream, "reconfigure"):  # An ASCII terminal must not fail on "Å".
            stream.reconfigure(errors="replace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._forgiving():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._forgiving():
            self._stream.flush()

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            # Or Python would try the same text again as it leaves.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())


class _Printer(logging.Handler):
    """Findings are results, so they go to stdout. Warnings go to stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print(f"oe: warning: {record.getMessage()}", file=sys.stderr)
        else:
            print(record.getMessage(), flush=True)


@contextlib.contextmanager
def findings(*, shown: bool) -> Iterator[None]:
    """Leave out what each stage finds unless it is to be `shown`, so that the answer leads."""

    def is_printed(record: logging.LogRecord) -> bool:
        return shown or not hasattr(record, "is_finding")

    logger = logging.getLogger("oe_framework")
    logger.addFilter(is_printed)
    try:
        yield
    finally:
        logger.removeFilter(is_printed)


@contextlib.contextmanager
def printing() -> Iterator[_Stream]:
    """Print the package's log, and yield stdout, whose `failure` says if anything was lost."""
    logger, printer = logging.getLogger("oe_framework"), _Printer()
    level, stdout = logger.level, _Stream(sys.stdout)
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    try:
        with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(_Stream(sys.stderr)):
            yield stdout
    finally:
        stdout.flush()
        logger.removeHandler(printer)
        logger.setLevel(level)
