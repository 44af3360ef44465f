"""Decide whether the numbers around the matrices are counts, or labels and totals.

Labels in a first row or column, and totals in a last one, are "margins". The "corner" is the cell
where a row and a column of labels meet. A `Reading` is one way to split an array into counts and
margins, and it is "whole" if it has no margins.

Margins are judged by the chance that Poisson counts would take exactly their values: the smaller
it is, the more surely they are no counts. Numbers are left out only where the shapes demand it, or
where that chance is small. The user is told whenever they are, and asked where it is unclear.
"""

import math
from collections.abc import Sequence

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.tables.margins import Reading, log_chance, readings
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.physics.arrays import Array

# A choice wins if its log chance is lower by this than the next one's. A whole choice has 0.
_CONVINCING = math.log(1e-3)
# Margins whose corner looks like a count are taken for counts, unless the shapes forbid that or
# their log chance is below these limits. Then the user is asked.
_ODD_WITH_EQUAL_CORNERS = math.log(1e-4)  # if every matrix has the same corner
_ODD = math.log(1e-9)

Choice = list[Reading]
"""One reading for each array, all with the same number of modes."""


class UnclearMargins(InputError):
    """The arrays are matrices, but it is not clear where their counts begin and end."""


def only_counts(
    arrays: Sequence[Array], options: TableOptions, modes: int | None
) -> tuple[Array, tuple[str, ...]]:
    """Return the counts as `[basis, A, B]`, and a warning if any number was left out.

    Args:
        modes: How many modes the options lead one to expect. Readings with that number are
            preferred, if there are any.
    """
    choices = _choices([readings(array, options) for array in arrays], options.labels)
    if not choices:
        raise InputError(_no_squares(arrays, options))
    choices = [choice for choice in choices if choice[0].modes == modes] or choices
    chosen = _choose(choices, options.labels)
    counts = np.concatenate([reading.counts for reading in chosen])
    if _is_whole(chosen):
        return counts, ()
    d = chosen[0].modes
    return counts, (
        f"Left out as no counts: {_describe(chosen)}. That leaves matrices of {d} x {d}. If every "
        "number is a count, say --labels no.",
    )


def _choices(possible: list[list[Reading]], labels: str | None) -> list[Choice]:
    """List the ways to read all arrays with one number of modes.

    For each number there are at most two: every array as it is, and every array without its most
    convincing margins. `possible` holds the readings of each array, and `labels` is the user's
    answer to whether there are margins: "yes", "no" or None.
    """
    choices: list[Choice] = []
    for modes in sorted({reading.modes for of_array in possible for reading in of_array}):
        fitting = [
            [reading for reading in of_array if reading.modes == modes] for of_array in possible
        ]
        if not all(fitting):
            continue
        # If an array has no whole reading, another stands in and makes the test below fail.
        whole = [
            next((reading for reading in of_array if reading.is_whole), of_array[0])
            for of_array in fitting
        ]
        if _is_whole(whole):
            choices.append(whole)
        if labels == "no":
            continue
        # Labels that are merely distinct come last, since most counts are distinct too.
        cut = [
            min(of_array, key=lambda reading: (not reading.counts_up, _log_chance([reading])))
            for of_array in fitting
        ]
        if not _is_whole(cut) and (labels == "yes" or _has_credible_labels(cut)):
            choices.append(cut)
    return choices


def _has_credible_labels(choice: Choice) -> bool:
    """Say whether the labels count up, have a blank corner, or repeat in every matrix.

    Repeating is a sign of labels only if the matrices' counts differ.
    """
    unproven = [
        reading for reading in choice if not (reading.counts_up or _has_blank_corners(reading))
    ]
    if not unproven:
        return True
    if len({reading.labels.shape[1] for reading in choice}) > 1:
        return False
    labels = np.vstack([reading.labels for reading in choice])
    counts = np.concatenate([reading.counts for reading in choice])
    return bool(len(labels) > 1 and (labels == labels[0]).all() and (counts != counts[0]).any())


def _has_blank_corners(reading: Reading) -> bool:
    """Say whether there are corners and all are NaN, which is how an array leaves a cell blank."""
    return bool(reading.corners.size and np.isnan(reading.corners).all())


def _choose(choices: list[Choice], labels: str | None) -> Choice:
    """Return the choice whose margins look least like counts, or ask if that is unclear.

    Asking means raising `UnclearMargins`. It never happens if the user has given `labels`.
    """
    ranked = sorted(choices, key=lambda choice: (_log_chance(choice), _is_whole(choice)))
    if labels:
        return ranked[0]
    if any(map(_is_whole, ranked)):
        ranked = [choice for choice in ranked if not _resembles_labels_by_chance(choice)]
    best = ranked[0]
    is_clear = len(ranked) == 1 or _log_chance(best) < _log_chance(ranked[1]) + _CONVINCING
    if is_clear and not _has_count_in_corner(best):
        return best
    trimmed = next(choice for choice in ranked if not _is_whole(choice))
    raise UnclearMargins(
        f"some numbers could be counts, or {_describe(trimmed)}. Say --labels yes to leave them "
        "out, or --labels no if every number is a count."
    )


def _is_whole(choice: Choice) -> bool:
    """Say whether the choice takes every number as a count."""
    return all(reading.is_whole for reading in choice)


def _log_chance(choice: Choice) -> float:
    """Return the log of the largest chance that counts would look like these margins.

    It is 0 for a choice without margins. A blank corner counts as the very small chance `_ODD`.
    """
    chance = sum(log_chance(reading.totals) for reading in choice)
    if any(map(_has_blank_corners, choice)):
        chance += _ODD
    rows = [row for reading in choice for row in reading.labels]
    if not all(reading.counts_up for reading in choice) and np.isfinite(log_chance(rows[0])):
        # Labels that do not count up could be any counts. Only their repeats are unlikely.
        rows = rows[1:]
    return chance + sum(map(log_chance, rows))


def _has_count_in_corner(choice: Choice) -> bool:
    """Say whether a corner exceeds every label beside it by more than 1.

    That suggests counts: the corner is then on the bright diagonal, and the "labels" are dim.
    """
    return any(
        (reading.corners.real > reading.labels.real.max(axis=1) + 1).any()
        for reading in choice
        if reading.corners.size
    )


def _resembles_labels_by_chance(choice: Choice) -> bool:
    """Say whether these are counts that happen to look like labels, as with little noise.

    Two kinds of margins are under that suspicion: labels along one edge that do not count up, and
    labels with a count in their corner. They are taken for counts unless their chance is very low.
    """
    corners = np.concatenate([reading.corners for reading in choice])
    if not corners.size and not all(reading.counts_up for reading in choice):
        return _log_chance(choice) > _ODD
    if not _has_count_in_corner(choice):
        return False
    are_equal = len(corners) > 1 and (corners == corners[0]).all()
    return _log_chance(choice) > (_ODD_WITH_EQUAL_CORNERS if are_equal else _ODD)


def _describe(choice: Choice) -> str:
    """Say in words which numbers the choice leaves out."""
    parts = []
    if labeled := [reading for reading in choice if reading.labels.size]:
        first = labeled[0]
        shown = ", ".join(f"{x:g}" for x in first.labels[0, : min(first.modes, 4)].real)
        where = "row and column" if first.corners.size else "row or column"
        parts.append(f"a first {where} of labels ({shown}{', ...' if first.modes > 4 else ''})")
    if any(reading.totals.size for reading in choice):
        parts.append("totals that add up the other numbers")
    return ", and ".join(parts)


def _no_squares(arrays: Sequence[Array], options: TableOptions) -> str:
    """Return the message for arrays that cannot be read as square matrices."""
    if not arrays:
        return "there is no matrix of counts."
    remedy = ""
    if options.labels is None:
        remedy = " If a first row or column holds labels, say --labels yes."
    if len(arrays) == 1:
        axis = f", with the bases {options.basis_axis}" if options.basis_axis else ""
        shape = np.squeeze(arrays[0]).shape
        return f"an array of shape {shape} is not one square matrix for each basis{axis}.{remedy}"
    shapes = ", ".join(" x ".join(map(str, array.shape)) for array in arrays[:10])
    return f"each basis needs a square matrix of one size, but those found are: {shapes}.{remedy}"
