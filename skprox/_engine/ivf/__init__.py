"""The inverted-file (IVF) index: the one approximate search that all methods share.

An ``IVFIndex`` (``index``) is made of parts, and the methods differ in which they hand it:

=========== ============= =====================================================================
Part        Module        Job
=========== ============= =====================================================================
encoder     ``encoder``   Projects rows and queries, and writes rows as byte codes.
quantizer   ``quantizer`` Assigns a row to inverted lists, and routes a query to them.
lists       ``lists``     Hold the codes.
scanner     ``scanner``   Scores the codes of the probed lists: the best few, or all in range.
reranker    ``reranker``  Turns a query's candidates into its answer, by true distance.
=========== ============= =====================================================================

An estimator talks to ``backend``, which hands a call to ``nearest`` or ``radius``. ``batch``
takes queries through the steps of ``search``, or for dense Euclidean rows has ``fused`` do so in
one kernel. ``look`` sizes the small search that grades each query. ``filtered`` searches under a
filter for each query, with the other ``filter`` modules and ``label_lists``.

``train`` (with ``kmeans``) and ``IVFIndex.add`` are the steps of a fit, between which ``fit``
chooses the number of assignments. ``recall_sweep`` measures what validation queries need.
"""
