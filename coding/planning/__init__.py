"""The searches behind `plan`. Each works on one `Part` of an instance."""
