"""Tables written as text."""

import csv

import pyarrow as pa
import pytest

from gnlr.io.write import write_table

RISKY = ["=1+1", " =1+1", "=\n1+1", "@\nSUM(1)", "-1+1", "+A1", "\tA1", "\rA1"]
HARMLESS = ["-1.5", "+2e-3", "-", "a=b"]


@pytest.mark.parametrize("text", RISKY + HARMLESS)
def test_formulas_are_disarmed_and_numbers_are_not(tmp_path, text):
    write_table(["id"], [pa.array([text])], tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["id"], ["'" + text if text in RISKY else text]]
