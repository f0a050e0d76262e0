"""Warnings that a query's times are of another kind than those that were fitted."""

from .warning import warn


def warn_of_other_unit(name: str, unit: str, fitted_unit: str) -> None:
    warn(
        f"{name} is labelled {unit}, but the fit's times were labelled {fitted_unit}, and nothing "
        "is converted; give plain numbers in the fit's unit"
    )


def warn_of_other_time_zone(name: str, is_zoned: bool) -> None:
    if is_zoned:
        warn(
            f"{name} has a time zone, but the fit's dates had none, so they are taken for UTC; if "
            "they were local, drop the zone with .tz_localize(None)"
        )
    else:
        warn(
            f"{name} has no time zone, but the fit's dates had one, so it is read as UTC; give "
            "dates in their zone, as with .tz_localize(zone)"
        )


def warn_of_other_day_of_month(name: str, fitted_day: str) -> None:
    day = "last" if fitted_day == "first" else "first"
    warn(
        f"{name} is on the {day} day of each month, but the fit's dates were on the "
        f"{fitted_day}, so each month gets the value of its neighbour; give the {fitted_day} "
        "days here too"
    )
