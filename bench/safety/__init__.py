"""The safety layers: checks before the start, guards in the loop, the watchdog and switching off."""
