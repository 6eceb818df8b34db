"""What crosses the network, and nothing else. Each format is encoded and decoded in one module."""
