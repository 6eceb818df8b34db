"""What runs in the containers of the Compose demo."""
