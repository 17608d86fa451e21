"""The metrics, and true distances under them.

``table`` has one entry for each metric, ``definition`` says what an entry may declare, and
``metric`` holds the record through which all other code asks. ``formulas`` computes distances in
NumPy, and ``distances`` calls the compiled kernels.
"""
