"""examples/service.py on loopback, beside the same service on the library `implicit`.

Both have one rank, and one thread for each worker. The clients share the cores with them.
"""

import argparse
import asyncio
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

import gnlr
from bench.harness import Row, arguments, read_split, report
from bench.rivals.builds import ROOT

_APPS = {"gnlr": "examples.service:app", "implicit": "bench.rivals.implicit_service:app"}
_HOST = "127.0.0.1"


def main() -> None:
    parser = arguments(__doc__, device="cpu", threads=1)
    parser.add_argument("--layout", default="auto", help="as for gnlr.read")
    parser.add_argument("--rank", type=int, default=128)
    parser.add_argument("--seconds", type=float, default=8, help="for each kind of request")
    parser.add_argument("--clients", type=int, nargs="+", default=[8])
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--peers", nargs="*", default=["implicit"], choices=["implicit"])
    options = parser.parse_args()
    split = read_split(options.ratings, options.test, options.layout)
    seen = scipy.sparse.csr_matrix((split.train.values, split.train[:2]), split.shape)
    users = np.random.default_rng(0).choice(np.flatnonzero(np.diff(seen.indptr)), 5000)
    baskets = ("&".join(f"item={each}" for each in seen[user].indices[:20]) for user in users)
    requests = {
        "known user": [f"/users/{user}" for user in users],
        "visitor": [f"/visitor?{basket}" for basket in baskets],
    }
    rows = []
    for name in ("gnlr", *options.peers):
        with tempfile.TemporaryDirectory() as folder:
            _fit(name, seen, options.rank, model := Path(folder, "model.npz"))
            rows += _measured(name, model, requests, options)
    report(options, "service", {f"{options.ratings.name}, rank {options.rank}": rows})


def _fit(name: str, seen: scipy.sparse.csr_matrix, rank: int, path: Path) -> None:
    if name == "gnlr":
        return gnlr.complete(seen, rank, feedback="implicit").save(path)
    from implicit.cpu.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(rank, regularization=30, alpha=30, iterations=3)
    model.fit(seen, show_progress=False)
    scipy.sparse.save_npz(f"{path}.seen.npz", seen)
    return model.save(path)


def _measured(
    name: str, model: Path, requests: dict[str, list[str]], options: argparse.Namespace
) -> list[Row]:
    """The server is handed a bound socket, so no other can be reached by mistake."""
    settings = {"MODEL": str(model), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with socket.create_server((_HOST, 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port, number = listener.getsockname()[1], listener.fileno()
        words = _APPS[name], "--fd", number, "--workers", options.workers, "--log-level", "error"
        command = [sys.executable, "-m", "uvicorn", *map(str, words)]
        server = subprocess.Popen(command, cwd=ROOT, env=os.environ | settings, pass_fds=[number])
        try:
            rows = []
            for clients in options.clients:
                for kind, paths in requests.items():
                    asyncio.run(_load(port, paths, clients, options.seconds / 8))
                    waits = asyncio.run(_load(port, paths, clients, options.seconds))
                    row = {"service": name, "request": kind, "clients": clients}
                    row |= {"a second": len(waits) / options.seconds}
                    row |= {"99th percentile, ms": 1e3 * np.quantile(waits, 0.99)}
                    rows.append(row | _memory(server.pid) | {"file MB": model.stat().st_size / 1e6})
            return rows
        finally:
            server.terminate()
            server.wait()


async def _load(port: int, paths: list[str], clients: int, seconds: float) -> list[float]:
    """The time of each request, while every client asks again as soon as it is answered."""
    waits: list[float] = []

    async def client(first: int) -> None:
        reader, writer = await asyncio.open_connection(_HOST, port)
        place, end = first, None
        while end is None or time.perf_counter() < end:
            started, place = time.perf_counter(), (place + clients) % len(paths)
            writer.write(f"GET {paths[place]} HTTP/1.1\r\nHost: {_HOST}\r\n\r\n".encode())
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(head.decode())
            await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
            waits.append(time.perf_counter() - started)
            end = end or time.perf_counter() + seconds
        writer.close()

    await asyncio.wait_for(asyncio.gather(*map(client, range(clients))), seconds + 60)
    return waits


def _memory(process: int) -> Row:
    """Of the server and its workers. A page that several share counts once in the second figure."""
    children = Path(f"/proc/{process}/task/{process}/children").read_text().split()

    def total(file: str, name: str) -> float:
        texts = (Path(f"/proc/{each}/{file}").read_text() for each in (process, *children))
        return sum(int(re.search(rf"{name}:\s*(\d+)", text)[1]) for text in texts) * 1024 / 1e6

    return {"peak MB": total("status", "VmHWM"), "MB now": total("smaps_rollup", "Pss")}


if __name__ == "__main__":
    main()
