"""The steps that methods share: project, partition, scan, rerank, calibrate and search exactly.

Everything here takes validated arrays, and names rows by their position in a ``Space``. Fitted
parts are immutable records (see ``records``): an update returns a new one.
"""
