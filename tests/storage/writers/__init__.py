"""What wrote the files in tests/saved, and the numbers by which each is known again.

``python -m tests.storage.writers.NAME FOLDER`` writes a new folder. Never write an old one again:
it stands for what the users of its format version hold.
"""
