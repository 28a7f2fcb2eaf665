import pytest


@pytest.fixture
def run(command, tmp_path):
    """Runs `gnlr impute` on a text, and gives what it wrote and what it said."""

    def run_on(text, *flags):
        (tmp_path / "t.csv").write_bytes(text.encode())
        code, out, err = command("impute", tmp_path / "t.csv", "-o", tmp_path / "f.csv", *flags)
        assert code == 0, err
        return (tmp_path / "f.csv").read_bytes().decode(), out + err

    return run_on
