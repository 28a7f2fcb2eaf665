"""Liu's experiments on rank-constrained ADMM: Figures 1 and 2, and Tables 2 to 4."""

import math
from functools import partial

import numpy as np

import gnlr
from bench.harness import Row, timed
from bench.papers import rivals
from bench.papers.common import Setting, averaged, relative, sample
from gnlr.operators import Sampling
from gnlr.solvers import RCADMM

# The published SNR in dB of rc-admm, NIHT and nuclear-norm ADMM.
TABLE_2 = {
    0.06: (13.45, 6.56, 4.70),
    0.08: (19.33, 15.94, 8.47),
    0.10: (21.30, 19.65, 12.06),
    0.12: (22.56, 18.31, 14.79),
    0.14: (23.61, 21.23, 16.58),
    0.16: (24.37, 24.37, 17.68),
    0.18: (25.04, 25.04, 18.41),
    0.20: (25.58, 25.58, 19.13),
    0.22: (26.05, 26.05, 19.58),
    0.24: (26.48, 26.48, 20.01),
}
TABLE_3 = {
    2: (33.36, 33.36, 23.33),
    6: (28.18, 28.18, 21.12),
    10: (25.64, 25.64, 19.12),
    14: (23.67, 23.67, 17.05),
    18: (22.07, 22.07, 14.78),
    22: (20.62, 20.61, 12.21),
    26: (19.15, 19.14, 9.73),
    30: (17.59, 17.56, 7.64),
    34: (15.84, 15.79, 6.24),
    38: (13.63, 13.41, 5.16),
}
_TABLE_4_SNR = (27.10, 31.46, 33.22, 34.33, 35.10, 35.67, 36.13, 36.51, 36.82, 37.07)
TABLE_4 = {side: (snr,) * 3 for side, snr in zip(range(100, 2000, 200), _TABLE_4_SNR, strict=True)}
_MOST_ITERATIONS = 500
_PAPERS_METHOD = RCADMM(adaptive=False)


def _problem(
    side: int, rank: int, count: int, seed: int
) -> tuple[Sampling, np.ndarray, np.ndarray]:
    rng = np.random.default_rng([seed, side, rank, count])
    truth = rng.normal(size=(side, rank)) @ rng.normal(size=(rank, side))
    return *sample(truth, count, rng), truth


def _snr(found: gnlr.Result, truth: np.ndarray) -> float:
    return -20 * math.log10(relative(found.U @ found.V.T, truth) + 1e-16)


def phase_transition(setting: Setting) -> list[Row]:
    """the highest rank that half the trials recover to 70 dB, of 100 × 100. The paper has a plot"""
    side, trials = setting.pick(20, 100, 100), setting.pick(1, 2, 10)
    shares = np.arange(1, 26)[setting.pick(slice(4, None, 20), slice(4, None, 5), slice(None))] / 50
    ranks = np.arange(1, 26) * 2 if setting.size != "smallest" else np.array([1, 2])
    success, rows = np.zeros((len(ranks), len(shares))), []
    for j, share in enumerate(shares):
        count = round(share * side**2)
        possible = [int(rank) for rank in ranks if rank * (2 * side - rank) <= count]
        for i, rank in enumerate(possible):
            for seed in range(trials):
                operator, b, truth = _problem(side, rank, count, seed)
                settings = {"method": "rc-admm", "max_iter": _MOST_ITERATIONS, **setting.where}
                success[i, j] += _snr(gnlr.solve(operator, b, rank, reg=0, **settings), truth) >= 70
        highest = int(ranks[success[:, j] >= trials / 2].max(initial=0))
        rows.append({"rate": share, "rank": highest, "most possible": max(possible, default=0)})
    with setting.plot("liu-phase") as (axes,):
        axes.pcolormesh(shares, ranks / side, success, cmap="gray", shading="nearest")
        axes.set(xlabel="sampling rate", ylabel="rank / n", title="white: always recovered")
    return rows


def multiplier_decay(setting: Setting) -> list[Row]:
    """on exact data the multiplier falls to zero, as Theorem 6.2 says"""
    side, rank = setting.pick((60, 2), (500, 20), (500, 20))
    operator, b, truth = _problem(side, rank, side**2 // 5, 0)
    rows = []
    with setting.plot("liu-multiplier", 2) as (left, right):
        for name, method in {"μ = 1": _PAPERS_METHOD, "adaptive μ": RCADMM()}.items():
            seen: list[gnlr.Result] = []
            settings = {"max_iter": _MOST_ITERATIONS, "callback": seen.append, **setting.where}
            last = gnlr.solve(operator, b, rank, method=method, reg=0, **settings)
            left.semilogy([result.certificate for result in seen], label=name)
            right.plot([_snr(result, truth) for result in seen])
            rows.append(
                {"rc-admm": name, "iterations": last.iterations, "certificate": last.certificate}
                | {"SNR": _snr(last, truth)}
            )
        left.set(xlabel="iteration", ylabel="‖Λ‖ / 2‖b‖")
        right.set(xlabel="iteration", ylabel="SNR, dB")
        left.legend()
    return rows


def by_sampling_rate(setting: Setting) -> list[Row]:
    """SNR in dB at rank 10 of 500 × 500, with noise at 20 dB"""
    rates = list(TABLE_2)[setting.pick(slice(9, None), slice(None, None, 3), slice(None))]
    return [{"rate": p} | _row(setting, 500, 10, round(p * 500**2), TABLE_2[p]) for p in rates]


def by_rank(setting: Setting) -> list[Row]:
    """SNR in dB from a fifth of 500 × 500, with noise at 20 dB"""
    ranks = list(TABLE_3)[setting.pick(slice(1), slice(None, None, 3), slice(None))]
    return [{"rank": r} | _row(setting, 500, r, 500**2 // 5, TABLE_3[r]) for r in ranks]


def by_size(setting: Setting) -> list[Row]:
    """SNR in dB at rank 10. The paper's number of samples is capped at n², which it exceeds"""
    rows = []
    for side in list(TABLE_4)[: setting.pick(1, 4, 10)]:
        count = min(10 * math.ceil(side**1.2 * 10 * math.log10(side)), side**2)
        rows.append({"n": side, "samples": count} | _row(setting, side, 10, count, TABLE_4[side]))
    return rows


def _row(setting: Setting, side: int, rank: int, count: int, published: tuple[float, ...]) -> Row:
    trials = []
    for seed in range(setting.pick(1, 2, 10)):
        operator, b, truth = _problem(side, rank, count, seed)
        noise = np.random.default_rng(seed).normal(size=count)
        deviation = 0.1 * np.linalg.norm(b) / np.linalg.norm(noise)
        given = operator, b + deviation * noise, rank
        contenders = {"rc-admm": partial(gnlr.solve, *given, method="rc-admm", **setting.where)}
        if seed == 0:  # the rivals are slow, and get one trial
            contenders["NIHT"] = partial(rivals.niht, *given, 1e-4)
            contenders["nuclear"] = partial(rivals.nuclear_admm, *given, deviation)
        trials.append({})
        for name, contender in contenders.items():
            found, seconds = timed(partial(contender, max_iter=_MOST_ITERATIONS))
            trials[-1] |= {name: _snr(found, truth), f"{name} steps": found.iterations}
            trials[-1][f"{name} seconds"] = seconds
    row = averaged(trials)
    for name, figure in zip(("rc-admm", "NIHT", "nuclear"), published, strict=True):
        row[name] = f"{row[name]:.2f} (paper {figure:.2f})"
    return row
