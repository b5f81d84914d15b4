"""A rectangle of raw cells: a text file or a sheet, before any table is found in it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import batched
from typing import Any

import numpy as np

from atsm_bayes.data.notes import ReadingNotes
from atsm_bayes.support.limits import check_limit


@dataclass
class Grid:
    """Cells by row and column, with "" for a blank. Rows that are wholly blank are left out."""

    source: str  # as messages name it
    cells: np.ndarray
    numbers: np.ndarray  # where the user finds each row
    lengths: np.ndarray  # how many cells each row had before it was padded
    row_word: str = "row"
    sheet: str = ""
    delimiter: str = ""
    record: ReadingNotes = field(default_factory=ReadingNotes)

    def place(self, row: int) -> str:
        """A row's place, for a message."""
        return f"{self.row_word} {self.numbers[row]} of {self.source}"

    def without(self, rows: np.ndarray) -> "Grid":
        """The grid less the rows that are marked."""
        cells, numbers, lengths = self.cells[~rows], self.numbers[~rows], self.lengths[~rows]
        return replace(self, cells=cells, numbers=numbers, lengths=lengths)

    def transposed(self) -> "Grid":
        """The grid with its columns as rows."""
        height, width = self.cells.shape
        check_limit("columns", height)
        numbers, lengths = np.arange(1, width + 1), np.full(width, height)
        return Grid(
            self.source, self.cells.T, numbers, lengths, "column", self.sheet, record=self.record
        )


def build_grid(source: str, rows: Iterable[tuple[int, list[Any]]], dtype: Any) -> Grid:
    """Gather numbered rows in batches, so that text never stands in memory as Python strings."""
    filled = ((number, cells) for number, cells in rows if any(str(c).strip() for c in cells))
    blocks, numbers, lengths = [], [np.zeros(0, int)], [np.zeros(0, int)]
    height = width = 0
    for batch in batched(filled, 500):
        numbers.append(np.array([number for number, _ in batch]))
        lengths.append(np.array([len(cells) for _, cells in batch]))
        longest = int(lengths[-1].max())
        height, width = height + len(batch), max(width, longest)
        check_limit("columns", width)
        check_limit("cells", height * width)
        blocks.append(np.array([row + [""] * (longest - len(row)) for _, row in batch], dtype))
    cells = np.full((height, width), "", dtype)
    while blocks:
        block = blocks.pop()
        cells[height - len(block) : height, : block.shape[1]] = block
        height -= len(block)
    return Grid(source, cells, np.concatenate(numbers), np.concatenate(lengths))
