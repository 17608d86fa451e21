def mend_outliers(index, graph, ids, recall):
    pass
