"""Tables as text."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` of them flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = []
        for column, text in enumerate(row):
            width = widths[column]
            cells.append(text.ljust(width) if column < left else text.rjust(width))
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
