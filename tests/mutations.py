"""Seeded damage to a valid file."""

import random
import re

import pytest

_TOKENS = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "nan",
    "inf",
    "999999999999999999999",
    "'",
    "/",
    "]",
    "[",
    "x",
    ";",
    ",",
    "2",
    "4",
    "\0",
    "é",
    "3.5",
    "-",
    "{",
    "*a",
    ":",
]


class Mutations:
    """Gives a share of a text's damaged copies."""

    def __init__(self, share):
        self.share = share

    def __call__(self, text, count):
        self.count = round(self.share * count)
        return damaged(text, self.count)

    def are_mixed(self, accepted):
        """Say whether some were refused, and if all were tried, some were harmless too."""
        return accepted < self.count and (accepted > 0 or self.share < 1)


@pytest.fixture(params=[0.1, pytest.param(1.0, marks=pytest.mark.slow)], ids=["some", "all"])
def mutations(request):
    return Mutations(request.param)


def damaged(text, count):
    for seed in range(count):
        draw, lines = random.Random(seed), text.splitlines(keepends=True)
        line, kind = draw.randrange(len(lines)), draw.randrange(8)
        if kind == 0:
            yield text[: draw.randrange(len(text))]
        elif kind == 1:
            yield "".join(lines[:line] + lines[line + 1 :])
        elif kind == 2:
            yield "".join([*lines[:line], draw.choice(lines), *lines[line:]])
        elif kind == 3:
            at = draw.randrange(len(text))
            yield text[:at] + draw.choice(_TOKENS) + text[at + 1 :]
        else:
            word = draw.choice(list(re.finditer(r"[\w.]+", text)))
            yield text[: word.start()] + draw.choice(_TOKENS) + text[word.end() :]
