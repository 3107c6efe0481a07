"""How far a job is: a bar on a terminal, and a line now and then in a log."""

import sys
import time

from tqdm import tqdm

from bbdm_jax.errors import log

SECONDS_BETWEEN_LINES = 10
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:.1f}/{total} inputs [{elapsed}, {remaining} left{postfix}]"


class Progress:
    """Counts inputs, and shares of one."""

    def __init__(self, title: str, total: int, shown: bool) -> None:
        self._title, self._total, self._done, self._failed = title, total, 0.0, 0
        self._logs = shown and not sys.stderr.isatty()
        self._bar = tqdm(desc=title, total=total, bar_format=_BAR, disable=self._logs or not shown)
        self._start = self._last = time.monotonic()

    def add(self, share: float, failed: int = 0) -> None:
        before, self._done = self._done, min(self._done + share, self._total)
        self._failed += failed
        failures = f"{self._failed} failed" if self._failed else ""
        self._bar.set_postfix_str(failures, refresh=False)
        self._bar.update(self._done - before)
        if self._logs and (now := time.monotonic()) - self._last >= SECONDS_BETWEEN_LINES:
            self._last = now
            line = tqdm.format_meter(
                self._done,
                self._total,
                now - self._start,
                prefix=self._title,
                ascii=True,
                bar_format=_BAR,
                postfix=failures,
            )
            log.info(line)

    def close(self) -> None:
        self._bar.close()
