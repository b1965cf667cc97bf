"""Progress bars that cost nothing unless the work turns out to be long."""

import time
from typing import Any, Self

_PATIENCE_SECONDS = 2


class ProgressBar:
    """A tqdm bar on standard error: at once if ``show``, after a wait if it is ``None``."""

    def __init__(self, total: int, description: str, unit: str, show: bool | None = None) -> None:
        self._options = {"total": total, "desc": description, "unit": unit, "leave": False}
        self._options["unit_scale"] = total > 1e6
        wait = {True: 0.0, None: _PATIENCE_SECONDS, False: float("inf")}[show]
        self._due, self._done = time.monotonic() + wait, 0
        self._bar: Any = None

    def update(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, **self._options)

    def __enter__(self) -> Self:
        self.update(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
