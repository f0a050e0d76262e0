"""Refusing a user's subclass that overrides a method of a concrete built-in class."""


def require_not_overridden(cls: type, method: str, remedy: str) -> None:
    """Raises if a user's class overrides a method that one of the library's classes implements.

    Solvers use closed forms for the built-in classes, and so would never call the new method.
    """
    package = __name__.partition(".")[0]
    definers = [base for base in cls.__mro__ if method in vars(base)]
    built_in = next(base for base in definers if base.__module__.partition(".")[0] == package)
    is_abstract = getattr(vars(built_in)[method], "__isabstractmethod__", False)
    if definers[0] is not built_in and not is_abstract:
        raise TypeError(
            f"{cls.__name__} replaces the {method} of a built-in class, whose exact formulas would "
            f"ignore that; {remedy}"
        )
