"""Work that is done on another thread, while a run goes on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from fvkit.errors import check_memory


class Background:
    """Does one job at a time: on another thread if that is `wanted`, or else at once.

    A job's error is raised by the next `submit` or `wait`.
    """

    def __init__(self, wanted: bool) -> None:
        self._pool = ThreadPoolExecutor(1, "fvkit-output") if wanted else None
        self._pending: Future[Any] | None = None

    def __enter__(self) -> "Background":
        return self

    def __exit__(self, *exception: object) -> None:
        """Finish the last job, even if the run has failed."""
        if self._pool:
            self._pool.shutdown()
        self.wait()

    def submit(self, job: Callable[..., object], *arguments: Any) -> None:
        self.wait()
        if self._pool is None:
            job(*arguments)
            return
        try:
            self._pending = self._pool.submit(job, *arguments)
        except RuntimeError as error:
            check_memory(error, "starting threads")
            raise

    def wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()
