"""A base for objects that cannot be changed once they are made."""


class Immutable:
    """An object whose attributes cannot be set or deleted. A subclass fills `vars(self)` in its constructor."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: make a new one instead of setting {name!r}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: {name!r} cannot be deleted.")
