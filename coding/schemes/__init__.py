"""The k-limited-access schemes for a given G. Each turns a `Task` into a `Code`."""
