"""What the methods share: the IVF index, calibration, exact search, and what those stand on.

``doc/architecture.rst`` lists the folders, from the top layer down. Everything here takes validated
arrays, and names rows by their position in a ``Space``. Fitted parts are immutable records (see
``storage.records``): an update returns a new one.
"""
