"""What several commands use: options, output, and the set-up of a process."""
