"""What `gnlr fit` says, that its advice works, and how the process ends in bad surroundings."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gnlr
from gnlr.backend import containers, threads
from gnlr.backend.cpu import memory

PLAIN = "".join(f"{k // 4},{100 + k % 4},{1 + k * k % 5}\n" for k in range(24))
QUICKLY = "--rank", 1, "--tol", 0, "--max-iter", 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(command, text, *words):
    Path("f").write_text(text, "utf-8")
    return command("fit", "f", *QUICKLY, *words)


def gnlr_process(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-m", "gnlr", *words], **pipes, **options)


def test_it_says_what_it_read(command):
    text = "note,Rating,GameId,Username\n" + "".join(
        f"x,{1 + k % 5},{k % 4},u{k // 4}\n" for k in range(24)
    )
    expected = (
        "'Username' as rows, 'GameId' as columns, 'Rating' as values from 1 to 5; left out 'note'"
    )
    assert expected in fit(command, text)[1]
    assert "column 0 as rows" in fit(command, PLAIN)[1]


def test_a_model_that_is_no_better_or_ids_that_are_swapped(command):
    cells = [line.split(",") for line in PLAIN.split()]
    Path("opposite").write_text(
        "".join(f"{row},{col},{6 - int(value)}\n" for row, col, value in cells)
    )
    Path("swapped").write_text("".join(f"{col},{row},{value}\n" for row, col, value in cells))
    assert "no better than the mean" in fit(command, PLAIN, "--test", "opposite")[2]
    assert "rows and columns look swapped" in fit(command, PLAIN, "--test", "swapped")[2]


@pytest.mark.parametrize(
    ("text", "completion"),
    [
        (PLAIN + "7,100,-1\n7,101,-1\n", ""),
        (PLAIN + "7,100,unrated\n", "unrated"),
        (PLAIN + '7,"100,3\n', "25"),
        ("user,item,x_rating,y_rating,z\n" + PLAIN.replace("\n", ",1,2\n"), "user,item,x_rating"),
        ("id,a,b,c,d\n" + "".join(f"{k},{1 + k % 3},0,0,{k % 2 * 4}\n" for k in range(9)), ""),
        ("".join(f"{k % 3},{k},{k % 4},{k % 5},{k % 2 + 1}\n" for k in range(20)), ""),
    ],
)
def test_following_the_advice_works(command, text, completion):
    code, _, err = fit(command, text)
    assert err
    assert not re.search(r"\w=|skip_lines", err)
    flag = re.search(r"--[a-z-]+( (-?\d+|'\w+'))?", err)[0]
    code, _, err = fit(command, text, *shlex.split(f"{flag} {completion}"))
    assert code == 0
    assert [line for line in err.splitlines() if "are left out" not in line] == []


def test_a_pivot_table_of_zeros_has_nothing_to_recommend():
    with pytest.warns(UserWarning, match="nothing to recommend.*missing=0"):
        assert not len(gnlr.complete(np.eye(4), 1, tol=0, max_iter=2).recommend(0)[0])


def test_an_output_that_is_not_utf8_or_is_closed(command):
    lines = "".join(f"{k},{k % 7 + j},{1 + k % 5}\n" for k in range(9000) for j in range(2))
    fit(command, lines, "-o", "m")
    Path("titles").write_text("id,title\n" + "".join(f"{k},山{k}\n" for k in range(9)), "utf-8")
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    out, err = gnlr_process("recommend", "m", "0", "--labels", "titles", env=narrow).communicate()
    assert (out.count(b"\\u5c71"), err) == (6, b"")
    with gnlr_process("recommend", "m", "--all") as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_the_memory_guard_heeds_ulimit():
    import resource

    Path("f").write_text(
        "%%MatrixMarket matrix coordinate real general\n12000000 40 2\n1 1 1\n2 2 2\n"
    )
    process = gnlr_process(
        "fit", "f", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
    )
    (line,) = process.communicate()[1].decode().splitlines()
    assert (process.returncode, "GB is free" in line) == (2, True)


@pytest.mark.parametrize(("line", "kind"), [("0::/pod/job", ""), ("4:memory:/pod/job", "memory")])
def test_the_memory_guard_heeds_a_container(monkeypatch, tmp_path, line, kind):
    limit, use, prefix = memory._NAMES[kind]
    (tmp_path / kind / "pod/job").mkdir(parents=True)
    for name, text in (
        (f"job/{limit}", "max"),
        (limit, "900"),
        (use, "700"),
        ("memory.stat", f"{prefix}active_file 20\n{prefix}inactive_file 30\n{prefix}anon 9"),
    ):
        (tmp_path / kind / "pod" / name).write_text(text)
    Path("cgroup").write_text(line)
    monkeypatch.setattr(containers, "_MEMBERSHIP", Path("cgroup"))
    monkeypatch.setattr(containers, "_GROUPS", tmp_path)
    assert memory.free_bytes() == 250


@pytest.mark.parametrize(
    ("kind", "files", "cores"),
    [
        ("", {"cpu.max": "50000 100000"}, 1),
        ("", {"cpu.max": "250000 100000"}, 3),
        ("", {"cpu.max": "max 100000"}, 64),
        ("cpu,cpuacct", {"cpu.cfs_quota_us": "400000", "cpu.cfs_period_us": "100000"}, 4),
        ("cpu,cpuacct", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_follow_a_quota(monkeypatch, tmp_path, kind, files, cores):
    (tmp_path / kind / "pod").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / kind / "pod" / name).write_text(text)
    Path("cgroup").write_text(f"3:{kind}:/pod/job")
    monkeypatch.setattr(containers, "_MEMBERSHIP", Path("cgroup"))
    monkeypatch.setattr(containers, "_GROUPS", tmp_path)
    monkeypatch.setattr(threads, "cpu_quota", containers.cpu_quota.__wrapped__)
    monkeypatch.setattr(threads, "allowed_cores", lambda: set(range(64)))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads.thread_count(None) == cores


def test_a_memory_error_is_one_line(command, monkeypatch):
    monkeypatch.setattr(
        sys.modules["gnlr.cli.fit"], "fit_model", lambda *_, **__: np.empty(2**60, np.uint8)
    )
    code, _, err = fit(command, PLAIN)
    assert (code, err.count("\n"), "ran out of memory" in err) == (2, 1, True)
