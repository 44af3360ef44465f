"""Proven thresholds against the closed form, for every rank up to d = 32."""

from common import in_parallel
from oracles import paper_threshold

from qpg_plugin import prove, sparse_witness


def shortfalls(d):
    proven = prove(sparse_witness(d), ranks=range(1, d)).thresholds
    return [paper_threshold(d, threshold.rank) - threshold.proven for threshold in proven]


if __name__ == "__main__":
    every = [gap for gaps in in_parallel(shortfalls, range(2, 33)) for gap in gaps]
    print(
        f"{len(every)} thresholds lie below the closed form by {min(every):.1e} to {max(every):.1e}"
    )
