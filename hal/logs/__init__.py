"""Files of readings: tables and CAN logs."""
