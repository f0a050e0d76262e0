"""A bar for the stages of a search that prove slow."""

from collections.abc import Iterator, Sequence

_SECONDS_BEFORE_PROGRESS = 3.0


def progress_bar(steps: Sequence[int], label: str, progress: bool) -> Iterator[int]:
    """The steps, with a bar if they prove slow. The first may compile, and so is not timed."""
    yield from steps[:1]
    if progress and len(steps) > 2:
        from tqdm import tqdm

        yield from tqdm(steps[1:], label, leave=False, delay=_SECONDS_BEFORE_PROGRESS)
    else:
        yield from steps[1:]
