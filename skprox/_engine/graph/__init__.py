"""The graph builder: the neighbours of all rows among themselves, by a self-join of IVF lists.

============= ======================================================================
``index``     Lists with one assignment per row, and no calibration.
``routes``    Which lists each row probes, at a threshold that all rows share.
``sample``    Rows whose true neighbours are known, on which every choice is made.
``joining``   The rows' tables of candidates, and the scan that fills them.
``following`` Neighbours' neighbours as further candidates.
``measuring`` From candidates to neighbours, by true distance.
``outliers``  A search of their own for the most isolated rows.
``nearest``   The steps of a k-nearest graph, put together.
``radius``    The graph of all pairs within a radius.
============= ======================================================================
"""
