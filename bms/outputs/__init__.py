"""Where results go: CAN, inverters, the network, the terminal, tables and reports."""
