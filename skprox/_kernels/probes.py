"""The work list of a scan: which query probes which list, sorted so that each list is read once.

Layout
------
A *probe* is one query in one list, packed in an int64::

    bit   63     62       61 ... 32     31 ... 0
        |  0  | later |    list id    |   query   |

Sorting probes groups them by list. ``later`` is 0 only for the nearest list of a query, so all
queries scan that one first, and start on the others with a tight limit. A query meets its lists in
the same order in any batch, which settles ties alike.

Overflow
--------
There must be at most ``2**30`` lists, and ``2**31`` queries in a call.
"""

import numpy as np
from numpy.typing import NDArray

from .simd.jit import index, inline, kernel, shared

LIST_SHIFT = 32
QUERY_MASK = (1 << LIST_SHIFT) - 1
LIST_MASK = (1 << 30) - 1  # after the shift
_LATER_SHIFT = 62


@inline
def append_probes(
    out: NDArray[np.int64],
    count: int,
    query: int,
    list_ids: NDArray[np.int32],
    skipped: NDArray[np.int32],
) -> int:
    """Pack a query's probes after the ``count`` that ``out`` holds, and return the new count.

    ``list_ids`` has the nearest list first. Negative entries are left out, as are those that are
    also in ``skipped``, but ``out`` needs room for them too.
    """
    for rank in range(len(list_ids)):
        list_id = index(list_ids[rank])
        out[count] = (index(rank > 0) << _LATER_SHIFT) | (list_id << LIST_SHIFT) | query
        is_probed = list_id >= 0
        for other in range(len(skipped)):
            is_probed &= skipped[other] != list_id
        count += is_probed
    return count


@kernel
def pack_probes(
    list_ids: NDArray[np.int32],
    owners: NDArray[np.int64],
    counts: NDArray[np.int64],
    out: NDArray[np.int64],
) -> int:
    """Pack the probes of some queries at the start of ``out``, unsorted, and return their number.

    The query ``owners[i]`` probes the first ``counts[i]`` lists in row ``i`` of ``list_ids``.
    """
    count = 0
    for row in range(len(list_ids)):
        lists = list_ids[row]
        count = append_probes(out, count, owners[row], lists[: counts[row]], lists[:0])
    return count


def buckets_for(n_lists: int) -> int:
    """The scratch that ``sort_probes`` needs among so many lists."""
    return 2 << (n_lists.bit_length() // 2)


@inline
def _digit(probe: int, n_bits: int, is_high: bool) -> int:
    """The low or the high ``n_bits`` of a probe's key: its list id, below the bit ``later``."""
    key = (probe >> _LATER_SHIFT << (2 * n_bits - 1)) | ((probe >> LIST_SHIFT) & LIST_MASK)
    return key >> n_bits if is_high else key & ((1 << n_bits) - 1)


@shared
def sort_probes(
    probes: NDArray[np.int64], n_lists: int, spare: NDArray[np.int64], buckets: NDArray[np.int64]
) -> None:
    """Sort probes by ``later`` and list, in a radix sort of two passes. ``spare`` is scratch."""
    n_bits = 1
    while 1 << (2 * n_bits - 1) < n_lists:
        n_bits += 1
    source = probes
    target = spare[: len(probes)]
    for digit_number in range(2):
        is_high = digit_number == 1
        for bucket in range(1 << n_bits):
            buckets[bucket] = 0
        for probe in source:
            buckets[_digit(probe, n_bits, is_high)] += 1
        start = 0
        for bucket in range(1 << n_bits):
            size = buckets[bucket]
            buckets[bucket] = start
            start += size
        for probe in source:
            bucket = _digit(probe, n_bits, is_high)
            target[buckets[bucket]] = probe
            buckets[bucket] += 1
        source, target = target, source
