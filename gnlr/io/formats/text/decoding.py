"""From bytes in any encoding to blocks of whole UTF-8 records."""

import codecs
import io
import re
from collections.abc import Collection, Iterator

from gnlr.errors import InputError, warn

_LONE_RETURN = re.compile(rb"\r(?!\n)")
_BLOCK_BYTES = 2 << 20  # small enough to be parsed while still in the cache
_LONGEST_LINE = 64 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def text_blocks(source: str, stream: io.BufferedReader, encoding: str | None) -> Iterator[bytes]:
    """Each block ends in a newline."""
    encoding = encoding or _evident_encoding(stream.peek(512)[:512])
    warned = False
    for number, block in enumerate(_whole_records(source, _pieces(stream, encoding))):
        block = block if number else block.removeprefix(codecs.BOM_UTF8)
        if not block.isascii():
            text = block.decode(errors="surrogateescape")
            if stray := _STRAY_BYTE.search(text):
                if not warned:
                    word = _in_windows_1252(text[max(stray.start() - 10, 0) : stray.end() + 10])
                    warn(
                        f"{source} is not UTF-8, so it is read as Windows-1252, as in {word!r}; "
                        "if that looks wrong, pass encoding"
                    )
                block, warned = _in_windows_1252(text).encode(), True
        yield block


def with_plain_ends(text: bytes) -> bytes:
    return _LONE_RETURN.sub(b"\n", text) if b"\r" in text else text


def without_lines(blocks: Iterator[bytes], numbers: Collection[int]) -> Iterator[bytes]:
    """They are left blank, so that the others keep their numbers."""
    first, last = 1, max(numbers, default=0)
    while first <= last and (block := next(blocks, None)) is not None:
        lines = block.splitlines()
        yield b"".join(
            b"\n" if n in numbers else line + b"\n" for n, line in enumerate(lines, first)
        )
        first += len(lines)
    yield from blocks


def _evident_encoding(head: bytes) -> str | None:
    if marked := [name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)]:
        return marked[0]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 0.7 * len(high_bytes) < high_bytes.count(0) == head.count(0):
            return name
    if b"\0" in head:
        raise OSError("it is not text, nor any other format that gnlr reads")
    return None


def _in_windows_1252(text: str) -> str:
    def letter(found: re.Match[str]) -> str:
        byte = bytes([ord(found[0]) - 0xDC00])
        return byte.decode("cp1252", "ignore") or byte.decode("latin-1")

    return _STRAY_BYTE.sub(letter, text)


def _pieces(stream: io.BufferedReader, encoding: str | None) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while piece := stream.read(_BLOCK_BYTES):
        yield decoder.decode(piece).encode() if decoder else piece
    if decoder:
        yield decoder.decode(b"", final=True).encode()


def _whole_records(source: str, pieces: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        end = piece.rfind(b"\n") + 1
        end = max(end, piece.rfind(b"\r", end, -1) + 1)
        block = rest + memoryview(piece)[:end]
        inside_quotes = b'"' in block and block.count(b'"') % 2 and len(block) < 8 << 20
        if end == 0 or inside_quotes:
            rest += piece
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"{source} has a line of over {_LONGEST_LINE >> 20} MiB")
        else:
            rest = piece[end:]
            yield block if block.endswith(b"\n") else block + b"\n"
    if rest:
        yield rest if rest.endswith(b"\n") else rest + b"\n"
