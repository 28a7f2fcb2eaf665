"""`robust_pca` and `gnlr background`."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.io

import gnlr
from gnlr.applications.video.frames import sample_frames, write_picture, write_video
from tests.problems import error, low_rank


def corrupted(shape=(90, 60), rank=2):
    rng, truth = np.random.default_rng(1), low_rank(*shape, rank)
    return truth + (rng.random(shape) < 0.08) * rng.normal(0, 20, shape), truth


@pytest.mark.parametrize("missing", [0, 0.3])
def test_gross_errors_are_split_off(backend, missing):
    matrix, truth = corrupted()
    gone = np.random.default_rng(2).random(matrix.shape) < missing
    matrix[gone] = np.nan
    before, parts = matrix.copy(), gnlr.robust_pca(matrix, 2, device=backend)
    assert error(parts.low_rank, truth) < 1e-3
    np.testing.assert_allclose(
        parts.low_rank + parts.sparse, np.where(gone, parts.low_rank, matrix)
    )
    assert parts.result.history.objective[-1] == pytest.approx(abs(parts.sparse).sum())
    np.testing.assert_array_equal(matrix, before)


def test_a_rank_too_low_to_fit_anything_exactly_still_converges():
    assert gnlr.robust_pca(corrupted((200, 150), 5)[0], 2).result.converged


def test_masked_and_complex_matrices():
    matrix, truth = corrupted()
    masked = np.ma.masked_invalid(np.where(np.eye(90, 60), np.inf, matrix))
    assert error(gnlr.robust_pca(masked, 2).low_rank, truth) < 1e-3
    phases = np.exp(1j * np.arange(60))
    assert error(gnlr.robust_pca(matrix * phases, 2).low_rank, truth * phases) < 1e-3


@pytest.mark.parametrize("form", ["uint8", "int64", "float32", "missing", "column-major"])
def test_a_tall_matrix_takes_at_most_five_single_precision_copies(form):
    pixels = np.random.default_rng(0).integers(0, 256, (100_000, 60))
    matrix = {
        "missing": lambda: np.where(pixels < 20, np.nan, pixels).astype("f"),
        "column-major": lambda: np.asfortranarray(pixels, "f"),
    }.get(form, lambda: pixels.astype(form))()
    tracemalloc.start()
    parts = gnlr.robust_pca(matrix, 1, tol=0, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert parts.sparse.dtype == np.float32
    assert peak <= 5 * 4 * matrix.size


@pytest.mark.parametrize("matrix", [np.zeros((5, 4)), np.full((5, 4), 200, "B"), np.ones((1, 3))])
def test_constant_matrices(matrix):
    np.testing.assert_allclose(gnlr.robust_pca(matrix).low_rank, matrix, rtol=1e-5)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.full((3, 3), np.nan), "every entry is missing"),
        ([[1, np.inf], [1, 2]], "infinite"),
        (np.ones((3, 4, 5)), "two-dimensional"),
        (scipy.sparse.eye_array(3), "dense"),
    ],
)
def test_bad_input(matrix, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.robust_pca(matrix)


def test_escalator_reaches_the_published_figure(real_data):
    pixels = scipy.io.loadmat(real_data / "escalator/escalator_data.mat")["X"]
    assert abs(gnlr.robust_pca(pixels).sparse).sum(dtype=float) / pixels.sum() <= 0.094341


def with_outliers(rank, weakest=1.0):
    rng = np.random.default_rng(rank)
    truth = (
        rng.normal(size=(120, rank)) * np.geomspace(1, weakest, rank) @ rng.normal(size=(rank, 100))
    )
    return truth, truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-20, 20, truth.shape)


@pytest.mark.parametrize(("rank", "weakest"), [(1, 1), (2, 1), (5, 0.01), (20, 1)])
def test_the_rank_is_found(backend, rank, weakest):
    truth, matrix = with_outliers(rank, weakest)
    parts = gnlr.robust_pca(matrix, "auto", device=backend)
    assert parts.result.U.shape[1] == rank
    assert error(parts.low_rank, truth) < 1e-4


@pytest.mark.parametrize("rank", [6, 10])
def test_too_high_a_rank_does_not_ruin_the_split(rank):
    truth, matrix = with_outliers(5)
    with pytest.warns(UserWarning, match="using 5"):
        parts = gnlr.robust_pca(matrix, rank)
    assert parts.result.U.shape[1] == rank
    assert error(parts.low_rank, truth) < 1e-4


def test_idle_components_need_no_warning():
    rng = np.random.default_rng(1)
    truth = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 40))
    assert error(gnlr.robust_pca(truth, 4).low_rank, truth) < 1e-4


def scene(channels):
    """A smooth picture of odd size, which a bright square crosses."""
    y, x, c = np.indices((33, 47, channels))
    still = np.uint8(40 + 2 * x + y + 20 * c)
    frames = np.stack([still] * 12)
    for k, frame in enumerate(frames):
        frame[10:18, 3 * k : 3 * k + 8] = 255
    return still, frames


@pytest.mark.parametrize("channels", [1, 3])
def test_the_background_of_a_folder_of_frames(command, tmp_path, channels):
    (still, frames), folder = scene(channels), tmp_path / "frames"
    folder.mkdir()
    for k, frame in enumerate(frames):
        write_picture(folder / f"frame{k}.png", frame)
    np.testing.assert_array_equal(np.stack(sample_frames(folder).frames), frames)
    code, out, err = command("background", folder, "-o", tmp_path / "out")
    assert (code, len(out.splitlines()), err) == (0, 3, "")

    moving = np.stack(sample_frames(tmp_path / "out/foreground.mp4").frames)
    assert moving.shape[:3] == (12, 34, 48)
    assert moving[5, 11:17, 16:22].mean() > 100 > 5 > moving[5, 24:].mean()
    (tmp_path / "out/contact-sheet.png").replace(tmp_path / "sheet.png")
    write_picture(tmp_path / "out/expected.png", still)
    found, expected = np.stack(sample_frames(tmp_path / "out").frames)
    np.testing.assert_array_equal(found, expected)
    assert (tmp_path / "sheet.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("rank", [1, 2])
def test_a_long_clip_is_fitted_on_some_frames_and_pixels(command, tmp_path, monkeypatch, rank):
    monkeypatch.setattr("gnlr.applications.video.background._MOST_FRAMES", 32)
    monkeypatch.setattr("gnlr.applications.video.background._MOST_FITTED", 20_000)
    still, folder, ramp = scene(3)[0], tmp_path / "frames", np.linspace(-15, 15, 33)[:, None, None]
    folder.mkdir()
    for k in range(100):
        frame = np.uint8(np.rint(still * (1 + 0.1 * np.sin(k)) + (rank - 1) * np.cos(k / 3) * ramp))
        frame[10:18, k * 7 % 40 :][:, :6] = 255
        write_picture(folder / f"{k}.png", frame)
    assert command("background", folder, "-o", tmp_path / "out", "--rank", rank)[0] == 0
    moving = np.stack(sample_frames(tmp_path / "out/foreground.mp4").frames)
    assert len(moving) == 100
    assert moving[:, 24:].mean(axis=(1, 2, 3)).max() < 3
    assert moving[99, 11:17, 14:18].mean() > 100


def test_the_background_of_a_video_file(command, tmp_path):
    write_video(tmp_path / "clip.mp4", scene(3)[1], Fraction(10))
    assert command("background", tmp_path / "clip.mp4", "-o", tmp_path, "--shrink", 2)[0] == 0
    frames, _, rate = sample_frames(tmp_path / "foreground.mp4")
    frames = np.stack(frames)
    assert (frames.shape[:3], rate) == ((12, 18, 24), 10)
    assert "not write over" in command("background", tmp_path / "foreground.mp4", "-o", tmp_path)[2]


def test_bad_videos(command, tmp_path):
    def complaint(source):
        code, _, err = command("background", source, "-o", tmp_path / "out")
        assert code == 2
        return err

    assert "no pictures" in complaint(tmp_path)
    assert "No such file" in complaint(tmp_path / "absent.mp4")
    (tmp_path / "notes.mp4").write_text("not a video")
    assert "cannot read" in complaint(tmp_path / "notes.mp4")
    write_picture(tmp_path / "1.png", np.zeros((4, 4, 1), "B"))
    assert "at least 2 frames" in complaint(tmp_path)
    write_picture(tmp_path / "2.png", np.zeros((4, 6, 1), "B"))
    assert "2.png has 6 × 4, and the first 4 × 4" in complaint(tmp_path)


def readings():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(600, 2)) @ rng.normal(size=(2, 40))
    return signal, signal + rng.normal(0, 0.05, signal.shape) + 15 * (
        rng.random(signal.shape) < 0.02
    )


@pytest.mark.parametrize("rank", [3, "auto"])
def test_a_signal_is_kept_on_a_high_baseline(rank):
    signal, measured = readings()
    assert np.std(gnlr.robust_pca(10_000 + measured, rank).low_rank - signal) < 0.03


@pytest.mark.parametrize("rank", [3, "auto"])
def test_a_signal_is_kept_in_columns_of_small_units(rank):
    signal, measured = readings()
    own = np.outer(np.cos(np.arange(600)), np.arange(40) < 15)
    units = np.geomspace(1, 1e5, 40)
    parts = gnlr.robust_pca((measured + own) * units, rank)
    assert np.std(parts.low_rank / units - signal - own) < 0.03


def test_spare_components_stay_at_zero_whatever_max_iter_is():
    signal, measured = readings()
    with pytest.warns(UserWarning, match="using 2"):
        parts = gnlr.robust_pca(measured, 6, max_iter=500)
    assert abs(parts.low_rank - signal).max() < 0.2


def test_the_minimum_is_reached_with_four_fifths_missing():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(300, 5)) * np.geomspace(4, 1, 5) @ rng.normal(size=(5, 300))
    matrix = truth + (rng.random(truth.shape) < 0.05) * rng.uniform(-30, 30, truth.shape)
    matrix[rng.random(truth.shape) > 0.2] = np.nan
    assert error(gnlr.robust_pca(matrix, 5).low_rank, truth) < 1e-4
