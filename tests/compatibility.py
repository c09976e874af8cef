"""Whether a description of the interface keeps all that an earlier one offered.

A description maps each subject, such as a method or a table, to its aspects. New subjects are
welcome, and an aspect must stay equal unless `RULES` lets it grow.
"""

POSITIONAL = ("positional only", "positional or keyword", "*args")


def keeps_names(old, new):
    return all(name in new for name in old)


def keeps_columns(old, new):
    return new[: len(old)] == old


def keeps_arguments(old, new):
    """Each argument is a name, a kind and, if it has one, a default."""
    before, after = ([entry for entry in each if entry[1] in POSITIONAL] for each in (old, new))
    added = [entry for entry in new if entry not in old]
    return (
        all(entry in new for entry in old)
        and after[: len(before)] == before
        and all(default or kind in ("*args", "**kwargs") for _, kind, *default in added)
    )


RULES = {"names": keeps_names, "columns": keeps_columns, "arguments": keeps_arguments}


def breaches(released, current):
    """A line for each thing that a program written against `released` would miss."""
    found = []
    for subject, aspects in released.items():
        if subject not in current:
            found.append(f"{subject} is gone")
            continue
        for aspect, old in aspects.items():
            new = current[subject].get(aspect)
            if new != old and not (new is not None and aspect in RULES and RULES[aspect](old, new)):
                found.append(f"{subject}, {aspect}: was {old}, is {new}")
    return found
