"""Clusters, packing samples into tasks, retries and stopping."""
