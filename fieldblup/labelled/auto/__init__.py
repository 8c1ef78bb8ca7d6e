"""The automatic model on labels. It describes the data and the targets to `selection`, which chooses."""
