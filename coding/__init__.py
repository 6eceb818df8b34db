"""Index coding over GF(2), where each client reads at most k rows. No I/O."""

from hushcast.coding.instance import Client, Instance
from hushcast.coding.planner import plan
from hushcast.coding.plans import Plan

__all__ = ["Client", "Instance", "Plan", "plan"]
