"""Keep linear algebra on one thread where more would slow it down.

NumPy and SciPy each bring a BLAS with threads of its own. In a loop that calls both on small
matrices, the two sets of threads wait for each other, and a fit takes several times as long.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """A context, or a decorator."""
    with threadpool_limits(1):
        yield
