"""The options that settle what a table leaves open."""

from dataclasses import dataclass

from qpg_plugin.records.limits import check_dimension, one_of, whole


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table. None means: tell from the file, and stop where it is ambiguous.

    Args:
        dimension: Modes per photon.
        decimal: "point" or "comma".
        angles: "radians", "degrees" or "pi".
        first_mode: 0 or 1, the number of the lowest mode.
        right_circular: What the letter R stands for, "H+iV" or "H-iV".
        sheet: The sheet of a workbook.

    >>> options = TableOptions(right_circular="H-iV")
    >>> qpg.analyze("examples/james2001.csv", table=options).schmidt_number
    2
    """

    dimension: int | None = None
    decimal: str | None = None
    angles: str | None = None
    first_mode: int | None = None
    right_circular: str = "H+iV"
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.dimension is not None:
            check_dimension(self.dimension)
        one_of("--decimal", self.decimal or "point", ("point", "comma"))
        one_of("--angles", self.angles or "radians", ("radians", "degrees", "pi"))
        whole("--first-mode", self.first_mode or 0, 0, 1)
        one_of("--right-circular", self.right_circular, ("H+iV", "H-iV"))
