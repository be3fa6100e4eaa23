"""Progress bars that suit a terminal, and do not flood a log file."""

import sys
from typing import Any

from tqdm import tqdm


def describe_duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.{0 if rest >= 10 else 1}f} s"


def make_bar(
    title: str, unit: str, *, shown: bool = True, passing: bool = False, **options: Any
) -> tqdm:
    """A bar on standard error. A `passing` one shows only if it lasts, and is gone when done."""
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(
        desc=title,
        unit=unit,
        disable=not shown,
        leave=not passing,
        delay=1.0 if passing else 0.0,
        position=0,
        mininterval=interval,
        miniters=1,
        dynamic_ncols=True,
        **options,
    )
