"""Keeps track of the followers, and tells `hushcast status` about them."""
