"""Named data sets: MovieLens from GroupLens, and synthetic look-alikes."""

import codecs
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from gnlr.datasets.synthetic import PROFILES, Profile, synthetic_ratings
from gnlr.errors import InputError, import_extra, one_of, whole_number
from gnlr.files import make_folder, reason, replacing
from gnlr.io.tables import arrow
from gnlr.io.write import write_table

GROUPLENS = "https://files.grouplens.org/datasets/movielens"
MOVIELENS_MD5 = {
    "ml-1m": "c4d9eecfca2ab87c1945afe126590906",
    "ml-10m": "ce571fd55effeba0271552578f2648bd",
    "ml-20m": "cd245b17a1ae2cc31bb14903e1204af3",
    "ml-25m": "6b51fb2759a8657d3bfcbfc42b592ada",
    "ml-latest-small": None,  # GroupLens replaces this file from time to time
}
MOVIELENS_TERMS = (
    "MovieLens belongs to GroupLens (Harper and Konstan 2015). Its terms, in the README that "
    "comes with it, allow research use, ask for a citation, and restrict redistribution and "
    "commercial use."
)


def fetch(name: str, folder: Path, seed: int = 0) -> Path:
    """Put a data set in folder/name, and give the path of its ratings file."""
    one_of("the data set", name, [*PROFILES, *MOVIELENS_MD5])
    make_folder(folder / name)
    if name in PROFILES:
        return write_synthetic(PROFILES[name], folder / name / "ratings.csv", seed)
    return _unpack(_download(name, folder), folder / name)


def write_synthetic(profile: Profile, path: Path, seed: int) -> Path:
    users, items, stars = synthetic_ratings(profile, whole_number("seed", seed, 0))
    # Timestamps mean nothing here, but make the file as long to read as the real one.
    times = np.random.default_rng(seed).integers(8 * 10**8, 14 * 10**8, len(stars), np.int32)
    columns = [arrow.from_numpy(field) for field in (users, items, stars, times)]
    write_table(["userId", "movieId", "rating", "timestamp"], columns, path)
    return path


def _download(name: str, folder: Path) -> Path:
    pooch = import_extra("pooch", "download")
    url = f"{GROUPLENS}/{name}.zip"
    md5 = MOVIELENS_MD5[name]
    pooch.get_logger().setLevel("WARNING")
    try:
        return Path(pooch.retrieve(url, md5 and f"md5:{md5}", f"{name}.zip", folder))
    except ValueError:
        raise InputError(f"{url} does not have the MD5 hash {md5}, so it was discarded") from None
    except OSError as error:
        raise InputError(f"cannot download {url}: {reason(error)}") from None


def _unpack(zipped: Path, folder: Path) -> Path:
    """Take the ratings, the features and the terms, in UTF-8, and leave the gigabyte of tags."""
    try:
        with zipfile.ZipFile(zipped) as archive:
            for member in archive.namelist():
                if Path(member).stem in ("ratings", "movies", "users", "README"):
                    with (
                        archive.open(member) as source,
                        replacing(folder / Path(member).name) as to,
                    ):
                        text: Any = source
                        if member.endswith(".dat"):  # MovieLens-1M's titles are in Latin-1
                            text = codecs.EncodedFile(source, "utf-8", "latin-1")
                        shutil.copyfileobj(text, to)
        return next(folder.glob("ratings.*"))
    except (zipfile.BadZipFile, StopIteration):
        raise InputError(f"{zipped} is not a MovieLens archive; delete it and try again") from None
