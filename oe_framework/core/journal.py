"""What a run notes down as it goes: its findings, warnings and timings."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs

_log = logging.getLogger("oe_framework")


@attrs.frozen
class Journal:
    """Everything here is also logged, which is how the command line prints it."""

    found: dict[str, Any] = attrs.Factory(dict)
    warnings: list[str] = attrs.Factory(list)
    seconds: dict[str, float] = attrs.Factory(dict)

    def note(self, label: str, text: str, **found: Any) -> None:
        self.found.update(found)
        _log.info("%-12s %s", label, text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            _log.warning("%s", text)

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[step] = self.seconds.get(step, 0.0) + time.perf_counter() - began
