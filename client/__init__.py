"""The client. `download` drives one `connection`: `storage` says what to ask for, and `receiving` gets it."""
