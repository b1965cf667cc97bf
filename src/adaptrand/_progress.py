"""Progress bars."""

from typing import Any

_PATIENCE_SECONDS = 2


def progress_bar(total: int, description: str, unit: str, show: bool | None) -> Any:
    """A tqdm bar on standard error. With ``show=None`` it appears only if the work is long."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        disable=show is False,
        delay=_PATIENCE_SECONDS if show is None else 0,
        leave=False,
    )
