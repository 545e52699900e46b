"""How many cells or starts one call may take."""

from twistjax._machine import free_memory

MAX_CELLS = 100_000_000


def check_size(cells: int, bytes_per_cell: int) -> None:
    """Refuse a result that is beyond the limit, or that would not fit in memory."""
    if cells > MAX_CELLS:
        raise ValueError(f"The grid has {cells:,} cells, beyond the limit of {MAX_CELLS:,}. Split it or thin it.")
    needed = cells * bytes_per_cell
    free = free_memory()
    if needed > 0.9 * free:
        raise ValueError(f"{cells:,} cells need {needed / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free.")
