"""Reading files, and other data, into shards."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

from gnlr.data.cells import Cells
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part, data_files, stamps
from gnlr.io.sources import check_values, common_headings, in_single_precision, read_parts
from gnlr.io.tables.conversion import repeats_rule, with_values
from gnlr.parallel.collectives import Collectives
from gnlr.parallel.shards import deal


def read_shard(comm: Collectives, path: Path, options: ReadOptions) -> Cells:
    """All give one path, and each reads a share of its bytes."""
    files = data_files(path)
    found, headers = read_parts(path, own_parts(files, comm), len(files) > 1, 3, options)
    everyones = comm.allgather(headers)
    headings = common_headings(
        {names: file for each in everyones for names, file in each.items()}, options
    )
    if isinstance(found, list):
        found = with_values(str(path), found)
    cells = deal(comm, found, repeats_rule(options, headings), options.reads_times(headings))
    cells = replace(in_single_precision(cells), headings=headings)
    check_values(str(path), cells, options)
    return cells


def own_parts(files: list[Path], comm: Collectives) -> list[Part]:
    """An even run of the bytes, in order. Only a file larger than such a run is cut."""
    sizes = [max(size, 1) for _, size, _ in stamps(files)]
    total = sum(sizes)
    parts = []
    for file, size, end in zip(files, sizes, itertools.accumulate(sizes), strict=True):
        # In units of 1 / comm.size bytes, so that processes agree on their borders exactly.
        start, stop = (k * total - (end - size) * comm.size for k in (comm.rank, comm.rank + 1))
        length = size * comm.size
        if length <= total:
            parts += [Part(file, poll=comm.poll)] * (start <= length // 2 < stop)
        elif start < length and stop > 0:
            last = math.inf if stop >= length else stop / length
            parts.append(Part(file, max(start, 0) / length, last, comm.poll))
    return parts
