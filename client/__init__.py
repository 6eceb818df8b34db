"""The client: holdings, receiving, decoding and storing."""
