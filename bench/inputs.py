"""The files that whole jobs are timed on."""

import math
from pathlib import Path

import polars as pl

from gnlr.datasets.synthetic import PROFILES, Profile, synthetic_ratings
from gnlr.io.options import IF_ANY, ReadOptions
from gnlr.io.sources import read_fields

FORMS = "ratings", "with-times", "text-ids", "events", "shuffled-parts"

_PART = 20  # million ratings
_SHUFFLED_PARTS = 12


def write_form(ratings: Path, form: str, copies: int, path: Path) -> None:
    """Write a file of users, items, ratings and any times as CSV, with its users copied."""
    fields = read_fields(ratings, 3, ReadOptions(time=form == "with-times" or IF_ANY))
    table = pl.DataFrame(fields, ["user", "item", "rating", "timestamp"][: len(fields)])
    table = table.with_columns(pl.exclude("rating").cast(pl.Int64))
    users = pl.col("user")
    table = pl.concat(table.with_columns(users + k * users.max()) for k in range(copies))
    if form == "text-ids":
        for name in ("user", "item"):
            table = table.with_columns(pl.concat_str(pl.lit(name[0]), name).alias(name))
    if form == "events":
        table = table.select("user", "item")
    if form != "shuffled-parts":
        table.write_csv(path)
        return
    table = table.select("user", "item", "rating").sample(fraction=1, shuffle=True, seed=0)
    path.mkdir()
    for k, part in enumerate(table.iter_slices(math.ceil(len(table) / _SHUFFLED_PARTS))):
        part.write_csv(path / f"part-{k}.csv")


def write_synthetic(millions: float, folder: Path) -> None:
    """Write Parquet files of equal size, which have the same ratings by different users."""
    count = math.ceil(millions / _PART)
    profile = scaled(millions / count / _PART, (millions / _PART) ** 0.5)
    users, items, stars = synthetic_ratings(profile)
    folder.mkdir()
    for k in range(count):
        part = pl.DataFrame({"user": users + k * profile.users, "item": items, "rating": stars})
        part.write_parquet(folder / f"part-{k}.parquet", compression_level=1)


def scaled(more_users: float, more_items: float) -> Profile:
    """Like synthetic-20m, with so many times the users and the items."""
    base = PROFILES["synthetic-20m"]
    users, items = round(base.users * more_users), round(base.items * more_items)
    return Profile(
        users,
        items,
        {stars: round(count * more_users) for stars, count in base.histogram.items()},
        {share: min(count, items // 8) for share, count in base.user_quantiles.items()},
        {
            share: min(max(round(count * more_users / more_items), 1), users // 3)
            for share, count in base.item_quantiles.items()
        },
    )
