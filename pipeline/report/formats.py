"""A table of text, written for a terminal, Markdown, LaTeX or a spreadsheet."""

import re
from dataclasses import dataclass

import pandas as pd

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\ these two would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True)
class Table:
    """The first `label_columns` columns are text, and the rest are figures."""

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    label_columns: int = 1

    def as_text(self, most_rows: int = 60) -> str:
        rows = [self.header, *self.rows[:most_rows]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if column < self.label_columns else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        more = (
            [f"... and {len(self.rows) - most_rows:,} more rows"]
            if len(self.rows) > most_rows
            else []
        )
        return "\n".join([self.title, *lines, *more])

    def as_markdown(self) -> str:
        rule = [
            ":--" if column < self.label_columns else "--:" for column in range(len(self.header))
        ]
        rows = [map(_markdown, self.header), rule, *(map(_markdown, row) for row in self.rows)]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return (
            "\n".join(
                [f"**{_markdown(self.title)}**", "", *lines, "", _markdown(self.note)]
            ).strip()
            + "\n"
        )

    def as_latex(self) -> str:
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        columns = ("l" * self.label_columns).ljust(len(self.header), "r")
        lines = [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table*}",
            r"\centering\footnotesize",
            rf"\caption{{{_latex(f'{self.title}. {self.note}'.strip())}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table*}",
        ]
        return "\n".join(lines) + "\n"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def _markdown(text: str) -> str:
    # An underscore inside a word is not emphasis, so names such as sr_ukf stay readable.
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def as_csv(frame: pd.DataFrame) -> str:
    """CSV in which no name can be taken for a spreadsheet formula."""

    def inert(value: object) -> object:
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
            else value
        )

    texts = {
        column: frame[column].astype(object).map(inert)
        for column in frame
        if frame[column].dtype.kind not in "fiub"
    }
    return str(frame.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n"))


def figure(value: float, digits: int = 3) -> str:
    if pd.isna(value):
        return "-"
    return (
        f"{value:.0f}"
        if 10**digits <= abs(value) < 1e6
        else f"{value:#.{digits}g}".rstrip(".")
        if value
        else "0"
    )


def file_stem(name: str) -> str:
    """A name made safe for a file, and still distinct from every other."""
    return re.sub(r"[^A-Za-z0-9_.-]", lambda found: f"+{ord(found[0]):x}+", name)[:150]


def as_sentence(clause: str) -> str:
    """Give a clause a capital and a full stop."""
    return f"{clause[0].upper()}{clause[1:]}."
