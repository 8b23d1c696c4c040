"""The host's side of a pass over stored rows: read one block ahead of its use."""

import contextlib
import itertools
from collections.abc import Generator, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxrsvd._operators.host.callbacks import Host
from jaxrsvd._operators.host.sources import Source
from jaxrsvd._operators.lifetimes import Borrow

# Passes in progress, by reader, ticket and next block. A ticket numbers one pass, which
# keeps concurrent programs apart.
_passes: dict[tuple["Reader", int, int], Generator[np.ndarray, None, None]] = {}
_tickets = itertools.count()


class Reader(Host):
    """Reads stored rows in blocks of one height. A transposed source gives rows of Aᴴ.

    The last block ends at the last row, and has zeros in place of the rows that it shares
    with the block before.
    """

    def __init__(
        self, source: Source, dtype: np.dtype, height: int, progress: bool
    ) -> None:
        self.source, self.shape, self.dtype = source, source.shape, dtype
        self.height, self.progress = height, progress
        self.blocks = -(-self.shape[0] // height)

    def identity(self) -> Hashable:
        return self.source.identity, self.dtype, self.height, self.progress

    def borrowed(self, borrow: Borrow) -> Host:
        source = self.source.borrowed(borrow)
        return type(self)(source, self.dtype, self.height, self.progress)

    def unchanged(self) -> contextlib.AbstractContextManager:
        return self.source.unchanged()

    def abandon(self) -> None:
        for key in _passes.copy():
            if key[0] == self and (blocks := _passes.pop(key, None)):
                blocks.close()

    def sample(self) -> Any:
        """Return the first nonzero block for precision checks, or None below 64 bits."""
        if self.dtype.itemsize < 8:
            return None
        rows = self.source.shape[0]
        for start in range(0, rows, self.height):
            block = self.source.read(start, min(start + self.height, rows))
            if np.any(block.data if self.source.is_sparse else block):
                break
        return block

    def rows(self, start: int, stop: int, dtype: np.dtype) -> Any:
        rows = self.source.read(start, stop)
        with np.errstate(over="ignore", invalid="ignore"):  # Infinity in gives NaN out.
            rows = rows.astype(dtype, casting="same_kind", copy=False)
        return rows.conj() if self.source.transposed and dtype.kind == "c" else rows

    def fetch(self, ticket: int, index: int, dtype: np.dtype) -> tuple[int, np.ndarray]:
        """Return the ticket of the pass and block `index`. Index 0 draws a new ticket."""
        if index == 0:
            ticket = next(_tickets) % 2**31
        blocks = _passes.pop((self, ticket, index), None) or self._pass(index, dtype)
        block = next(blocks)
        if index + 1 < self.blocks:
            _passes[self, ticket, index + 1] = blocks
        else:
            next(blocks, None)  # Lets the pass finish.
        return ticket, block

    def _pass(self, first: int, dtype: np.dtype) -> Generator[np.ndarray, None, None]:
        with self.unchanged(), self._bar() as bar, ThreadPoolExecutor(1) as thread:
            ahead = thread.submit(self._block, first, dtype)
            for index in range(first + 1, self.blocks + 1):
                block = ahead.result()
                if index < self.blocks:
                    ahead = thread.submit(self._block, index, dtype)
                if bar is not None:
                    bar.update()
                yield block

    def _block(self, index: int, dtype: np.dtype) -> np.ndarray:
        start = index * self.height
        rows = self.rows(start, min(start + self.height, self.shape[0]), dtype)
        missing = self.height - len(rows)
        return np.pad(rows, ((missing, 0), (0, 0))) if missing else rows

    def _bar(self) -> contextlib.AbstractContextManager:
        if not self.progress:
            return contextlib.nullcontext()
        from tqdm import tqdm

        return tqdm(desc="reading", total=self.blocks, unit="block", leave=False)


class SparseReader(Reader):
    """A reader of sparse rows. Its blocks stay on the host, so the last may be shorter."""

    def each(self, dtype: np.dtype) -> Iterator[tuple[slice, Any]]:
        """Make one pass, and yield each block's slice of rows with the block."""
        with contextlib.closing(self._pass(0, dtype)) as blocks:
            for index, block in enumerate(blocks):
                yield slice(index * self.height, (index + 1) * self.height), block

    def _block(self, index: int, dtype: np.dtype) -> Any:
        start = index * self.height
        block = self.rows(start, min(start + self.height, self.shape[0]), dtype)
        block.check_format()  # The native kernels would read out of bounds.
        return block
