"""The scikit-learn contract, written once: validation, query methods, graphs and saved state.

A neighbour estimator inherits from this chain, in which each class adds one job:

- ``estimator.Estimator``: checked parameters and saved state;
- ``searching.NeighborSearch``: the steps from a query's arguments to the backend and back;
- ``queries.NeighborQueries``: the public query methods;
- ``updates.UpdatableNeighbors``: fitting, adding and removing rows, and calibration.
"""
