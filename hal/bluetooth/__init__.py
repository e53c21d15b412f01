"""Boards on Bluetooth LE. Every protocol is aiobmsble's."""
