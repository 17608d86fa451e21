"""Searching balls of one known radius, for nets and deduplication. Nothing here is calibrated.

Duplicates may be so rare that no sample holds any. So recall is planned for the hardest pairs that
there could be, those on the rim of a ball.

=============== ====================================================================
``index``       ``Ball``, and what every index of balls offers.
``lists``       Inverted lists, for dense Euclidean rows.
``rim``         How far to probe in those.
``tables``      Hash tables, for the other metrics and for sparse rows.
``signatures``  A quick test of the pairs that tables propose, for sparse sets.
``joined_net``  The greedy net from a self-join of either.
``tiers``       Exact search at any distance, among rows that grow in batches.
=============== ====================================================================
"""
