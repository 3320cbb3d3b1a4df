"""Runs a study on Ray.

The driver supervises processes: one study actor on its own node, and a pool of workers. The
actor makes every decision and every write. Workers ask it for jobs and report to it directly.
"""
