"""The readers of stored formats that are older than the current one."""
