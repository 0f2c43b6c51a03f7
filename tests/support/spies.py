"""Counting the calls of a function, without changing what it does."""


def spy(function, calls):
    """Return `function`, wrapped so that each call appends an entry to the list `calls`."""

    def counted(*arguments, **keywords):
        calls.append(None)
        return function(*arguments, **keywords)

    return counted
