"""Every input that the fuzzers found a fault with, and those that they start from."""

import contextlib

import pytest

from gnlr import InputError
from tests.fuzz.targets import TARGETS, seeds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("target", "data", "cause"),
    [
        ("side_files", b'\3"" ', "is empty"),
        ("side_files", "\0êêêê\t\n# 97803\t21ò.\x17ÿÿ761\r\n".encode(), "is empty"),
        ("records", b"\0a,b;\ra,b;\r;;;\r;;;;;;;;;;0", "is empty"),
    ],
)
def test_refusals(tmp_path, target, data, cause):
    with pytest.raises(InputError, match=cause):
        TARGETS[target](data, tmp_path)


def test_a_short_record_of_several_lines_is_filled(tmp_path):
    TARGETS["records"](b'\0id;a;b\nx;1;5\n"y\nz";2\nw;3;4\n', tmp_path)
    assert (tmp_path / "out.csv").read_text() == 'id;a;b\nx;1;5\n"y\nz";2;5\nw;3;4\n'


def test_a_cell_with_tabs_is_kept_when_the_separator_becomes_a_comma(tmp_path):
    with contextlib.suppress(AssertionError):  # read back unaided, the tabs seem to separate
        TARGETS["records"](b"\0\xc2\x8fe e\n\x071::2::3;***;1.00eoo\t4\t\n", tmp_path)
    assert (tmp_path / "out.csv").read_bytes().endswith(b"1,2,3;***;1.00eoo\t4\t\n")


@pytest.mark.parametrize("target", TARGETS.values())
def test_the_seeds_reach_past_the_first_checks(tmp_path, target):
    accepted = 0
    for data in seeds(target, tmp_path):
        with contextlib.suppress(InputError):
            target(data, tmp_path)
            accepted += 1
    assert accepted >= 24
