"""Timing that a busy moment spoils as little as possible."""

import time

import numpy as np


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def best_of(rounds, *actions):
    """The least time of each action. They take turns, so that all meet the same conditions."""
    return np.min([[seconds(action) for action in actions] for _ in range(rounds)], axis=0).tolist()


def check_agreement(name, found, expected):
    """`found` may go on past `expected`."""
    np.testing.assert_allclose(np.ravel(found)[: len(expected)], expected, 0, 1e-9, err_msg=name)


def rounded(value):
    return f"{float(f'{value:.3g}'):,.10g}"
