"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    done: float, total: float, wanted: bool | None
) -> Iterator[Callable[[float, Callable[[], str]], None]]:
    """Yield a function that shows how much is done, and a status.

    Unless it is `wanted` or not, there is a bar on a terminal and in a notebook.
    """
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda done, status: None
        return
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=total, initial=done, bar_format=layout) as bar:

        def show(done: float, status: Callable[[], str]) -> None:
            bar.set_postfix_str(status(), refresh=False)
            bar.update(done * (1 - 1e-12) - bar.n)

        yield show
