"""Progress for a log file, where a bar that is redrawn would make one endless line."""

import sys
import time
from typing import Self

import attrs

FIRST_LINE_SECONDS = 10.0
_MOST_GAP_SECONDS = 300.0


@attrs.define
class ProgressLines:
    """Takes the place of a bar. The lines come less and less often, so the log stays short."""

    label: str
    total: int
    unit: str
    is_shown: bool = True
    _done: int = 0
    _began: float = attrs.Factory(lambda: time.monotonic())
    _due_seconds: float = FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, count: int = 1) -> None:
        self._done += count
        seconds = time.monotonic() - self._began
        if self.is_shown and seconds >= self._due_seconds:
            self._due_seconds = seconds + min(seconds, _MOST_GAP_SECONDS)
            line = f"{self.label}: {self._done:,} of {self.total:,} {self.unit}s in {seconds:.0f} s"
            print(line, file=sys.stderr, flush=True)
