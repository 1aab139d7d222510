"""CSV as spreadsheets save it: with any separator, decimal commas, and perhaps a title above."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

from ncp_ryu import documents, files
from ncp_ryu.errors import InputError, brief

_ABOVE = 20
"""Lines that may stand above the header."""
_GROUPED = {
    ".": re.compile(r"[1-9][0-9]{0,2}([, '\u00a0\u202f][0-9]{3})+(\.[0-9]+)?(?![0-9.,])"),
    ",": re.compile(r"[1-9][0-9]{0,2}([. '\u00a0\u202f][0-9]{3})+(,[0-9]+)?(?![0-9.,])"),
}
"""By its decimal mark, a number with its thousands set apart."""


class Table(NamedTuple):
    text: str
    separator: str
    first_line: int
    """That of the header."""
    decimal_mark: str

    @classmethod
    def find(cls, text: str, columns: Collection[str]) -> Table | None:
        """The table in a text, if a line near its top is a header with these columns."""
        for number, line in islice(files.lines(text[: 1 << 16]), _ABOVE):
            for separator in ",;\t|":
                names = [name.strip('" ').lower() for name in line.split(separator)]
                if set(columns) <= set(names) and not any(re.search("[{}:]", n) for n in names):
                    commas = separator != "," and re.search("[0-9],[0-9]", text)
                    return cls(text, separator, number, "," if commas else ".")
        return None

    def rows(self, place: str) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line, and its cells that are not empty, by the names of their columns."""
        lines = islice(re.finditer(r".*\n|.+", self.text), self.first_line - 1, None)
        reader = csv.reader(
            (line[0] for line in lines),
            delimiter=self.separator,
            skipinitialspace=True,
            strict=True,
        )

        def fault(problem: str) -> InputError:
            return InputError(f"{place}, line {self.first_line - 1 + reader.line_num}: {problem}")

        if self.text.count(self.separator) + self.text.count("\n") > 10 * documents.MAX_VALUES:
            raise InputError(
                f"{place} has more cells than the limit of {10 * documents.MAX_VALUES:,}"
            )
        try:
            header = [name.strip() for name in next(reader)]
            if len(header) > 1000:
                raise fault("there are more columns than the limit of 1,000")
            for name in filter(None, header):
                if [each.lower() for each in header].count(name.lower()) > 1:
                    raise fault(f"two columns are called {brief(name)}")
            for cells in filter(any, reader):
                row = {}
                for at, cell in enumerate(map(str.strip, cells)):
                    if cell and not (at < len(header) and header[at]):
                        raise fault(f"{brief(cell)} is in column {at + 1}, which has no name")
                    if cell:
                        row[header[at]] = cell
                if row and not cells[0].startswith("#"):
                    yield self.first_line - 1 + reader.line_num, row
        except csv.Error as error:
            raise fault(f"this is not well-formed CSV: {error}") from None

    def number(self, cell: str) -> str:
        """A cell that begins with a number, with that written as programs write it."""
        mark = self.decimal_mark
        if grouped := _GROUPED[mark].match(cell):
            cell = re.sub(f"[^0-9{mark}]", "", grouped[0]) + cell[grouped.end() :]
        return re.sub(r"^(-?[0-9]*),(?=[0-9])", r"\1.", cell)
