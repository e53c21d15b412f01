"""Living as a process: threads, priority, the terminal, the clock and systemd."""
