"""The migration of format version 1 to the plain records of version 2.

Version 1 stored the names that classes and fields had in the first release. They live on here
alone. This folder imports nothing from the rest of the package, so no refactoring concerns it.
"""
