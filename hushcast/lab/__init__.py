"""Experiments on the real protocol: the demo, workloads, audits and figures."""
