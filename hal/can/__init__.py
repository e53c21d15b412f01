"""CAN buses, and the signals of the devices on them."""
