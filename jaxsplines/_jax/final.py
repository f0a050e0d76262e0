"""Built-in classes whose exact formulas a subclass's method would not reach."""


def require_not_overridden(kind: type, method: str, remedy: str) -> None:
    """Raises if a user's class replaces a method that one of the library's classes implements."""
    package = __name__.partition(".")[0]
    owners = [base for base in kind.__mro__ if method in vars(base)]
    built_in = [base for base in owners if base.__module__.partition(".")[0] == package]
    if owners[0] is built_in[0] or getattr(
        vars(built_in[0])[method], "__isabstractmethod__", False
    ):
        return
    raise TypeError(
        f"{kind.__name__} replaces the {method} of a built-in class, whose exact formulas would "
        f"ignore that; {remedy}"
    )
