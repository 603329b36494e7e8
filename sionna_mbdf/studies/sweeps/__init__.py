"""The sweep engine: batches, counts, result files and the cluster."""
