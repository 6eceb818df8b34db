"""Index coding over GF(2), where each client reads at most k rows. No I/O."""

from hushcast.coding.bounds import lower_bound, scr_bounds, upper_bound
from hushcast.coding.instance import Client, Instance, InstanceLike, RealClient, as_instance
from hushcast.coding.limiter import limit
from hushcast.coding.masking.masks import Masks, choose_masks
from hushcast.coding.planner import plan
from hushcast.coding.plans import Plan
from hushcast.coding.verifier import verify
from hushcast.coding.whole import universal_matrix, universal_rows

__all__ = [
    "Client",
    "Instance",
    "InstanceLike",
    "Masks",
    "Plan",
    "RealClient",
    "as_instance",
    "choose_masks",
    "limit",
    "lower_bound",
    "plan",
    "scr_bounds",
    "universal_matrix",
    "universal_rows",
    "upper_bound",
    "verify",
]
