"""The options that settle what a table leaves open."""

from dataclasses import dataclass

from qpg_plugin.limits import check_dimension, one_of, whole


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """None means: tell from the file, and stop with an error where it is ambiguous.

    `right_circular` says whether the letter R is `H+iV` or `H-iV`.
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
