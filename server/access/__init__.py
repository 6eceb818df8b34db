"""Who may connect, what a ticket may see, and how much of the server it may use."""
