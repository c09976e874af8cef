"""The schema of docs/reference/file-format.md.

A record that mirrors a class has a `Schema`. For any other, ``x_record`` writes it and ``x_from``
checks it and builds the package's object.

The keys belong to the file format: they stay as they are when a class or a field is renamed.
"""
