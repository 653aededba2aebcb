"""The one path of a solve: check, reduce, iterate, differentiate, restore."""
