"""The Netflix Prize's layout: a line such as "101:" names a movie, and its ratings follow."""

import itertools
import re
from collections.abc import Iterator

from gnlr.io.formats.text.decoding import with_plain_ends

STARTS_WITH_A_MOVIE = re.compile(rb"\s*\d+:[ \t]*[\r\n]\s*\d+(,\d)?(,\d{4}-\d\d-\d\d)?[ \t]*[\r\n]")
_MOVIE = re.compile(rb"(?m)^(\d+):[ \t\r]*$")


def as_triplets(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """CSV with the same numbers for its lines, since those that name a movie are left blank."""
    head = next(blocks)
    has_rating, has_date = STARTS_WITH_A_MOVIE.match(head).groups()  # type: ignore[union-attr]
    header = b"user," + b"rating," * bool(has_rating) + b"date," * bool(has_date) + b"movie"
    movie = b""
    for block in itertools.chain([head], blocks):
        parts = [movie, *_MOVIE.split(with_plain_ends(block))]
        pieces = []
        for movie, lines in zip(parts[::2], parts[1::2], strict=True):
            if movie and header:
                pieces.append(header)
                header = b""
            ending = b"," + movie + b"\n"
            pieces.append(
                b"".join(
                    line + ending if line else b"\n"
                    for line in map(bytes.strip, lines.split(b"\n")[:-1])
                )
            )
        yield b"".join(pieces)
