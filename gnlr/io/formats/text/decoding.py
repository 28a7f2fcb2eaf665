"""From bytes to blocks of whole UTF-8 records."""

import codecs
import io
import re
from collections.abc import Collection, Iterator

import numpy as np

from gnlr.errors import InputError

_LONE_RETURN = re.compile(rb"\r(?!\n)")
_BLOCK_BYTES = 4 << 20  # with smaller ones, the threads that parse them wait on each other
_LONGEST_LINE = 64 << 20
_LONGEST_QUOTED = 8 << 20  # beyond which an open quotation mark is taken for a stray one
_ADVICE = "save it as UTF-8, or name its encoding, as in --encoding cp1252 or encoding='utf-16'"


def text_blocks(source: str, stream: io.BufferedReader, encoding: str | None) -> Iterator[bytes]:
    """The file is UTF-8, unless an encoding is given. Each block ends in a newline."""
    if not encoding and b"\0" in stream.peek(512)[:512]:
        raise InputError(
            f"{source} is not text in UTF-8, nor any other format that gnlr reads; if it is text, "
            + _ADVICE
        )
    try:
        for number, block in enumerate(_whole_records(source, _pieces(stream, encoding))):
            if not block.isascii():
                block.decode()  # which raises if it is not UTF-8
            yield block if number else block.removeprefix(codecs.BOM_UTF8)
    except UnicodeDecodeError as error:
        place = error.object[max(error.start - 12, 0) : error.end + 12].decode("ascii", "replace")
        raise InputError(
            f"{source} is not text in {encoding or 'UTF-8'}, as {place!r} shows; {_ADVICE}"
        ) from None


def count_of(byte: bytes, text: bytes) -> int:
    """It is many times as fast as `bytes.count`, and lets other threads run."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(byte)))


def with_plain_ends(text: bytes) -> bytes:
    """A carriage return that stands alone becomes a newline."""
    if b"\r" not in text:
        return text
    codes = np.frombuffer(text, np.uint8)
    is_lone = (codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))
    if is_lone.any() or text.endswith(b"\r"):
        return _LONE_RETURN.sub(b"\n", text)
    return text


def without_lines(blocks: Iterator[bytes], numbers: Collection[int]) -> Iterator[bytes]:
    """They are left blank, so that the others keep their numbers."""
    first = 1
    last = max(numbers, default=0)
    while first <= last and (block := next(blocks, None)) is not None:
        lines = block.splitlines()
        yield b"".join(
            b"\n" if n in numbers else line + b"\n" for n, line in enumerate(lines, first)
        )
        first += len(lines)
    yield from blocks


def _pieces(stream: io.BufferedReader, encoding: str | None) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while piece := stream.read(_BLOCK_BYTES):
        # Joining lets other threads run, and a piece that ends a line need not be copied again.
        piece = b"".join([piece, stream.readline(_BLOCK_BYTES // 64)])
        yield decoder.decode(piece).encode() if decoder else piece
    if decoder:
        yield decoder.decode(b"", final=True).encode()


def _whole_records(source: str, pieces: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        end = piece.rfind(b"\n") + 1
        end = max(end, piece.rfind(b"\r", end, -1) + 1)
        block = rest + piece[:end]
        inside_quotes = b'"' in block and count_of(b'"', block) % 2 and len(block) < _LONGEST_QUOTED
        if end == 0 or inside_quotes:
            rest += piece
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"{source} has a line of over {_LONGEST_LINE >> 20} MiB")
        else:
            rest = piece[end:]
            yield block if block.endswith(b"\n") else block + b"\n"
    if rest:
        yield rest if rest.endswith(b"\n") else rest + b"\n"
