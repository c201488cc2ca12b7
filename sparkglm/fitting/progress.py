"""A progress line on standard error, which appears only once a fit has run for a few seconds."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

QUIET_SECONDS = 5.0


@contextmanager
def progress_line(enabled: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function that sets the line's text."""
    if not enabled or sys.stderr is None:
        yield lambda text: None
        return
    finished = threading.Event()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    layout = "sparkglm: {desc} [{elapsed}]"
    with tqdm(file=sys.stderr, bar_format=layout, delay=QUIET_SECONDS, leave=False, miniters=0) as line:

        def tick() -> None:
            # A pass is one blocking call. A log file gets no ticks, only the changes.
            while live and not finished.wait(1.0):
                line.update(0)

        def report(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield report
        finally:
            finished.set()
            ticker.join()
